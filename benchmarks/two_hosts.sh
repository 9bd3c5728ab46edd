#!/usr/bin/env bash
# Two ranks on two hosts, made of network namespaces and joined by TCP alone, against one rank.
# Needs root and iproute2.
set -euo pipefail
command -v ip >/dev/null || { echo "This needs the ip command, from iproute2." >&2; exit 1; }

prefix="diisjax-$$"
folder=$(mktemp -d)
trap 'ip netns delete "$prefix-1"; ip netns delete "$prefix-2"; rm -r "$folder"' EXIT
ip netns add "$prefix-1"
ip netns add "$prefix-2"
ip link add wire netns "$prefix-1" type veth peer name wire netns "$prefix-2"
for host in 1 2; do
  ip -n "$prefix-$host" address add "10.77.0.$host/24" dev wire
  ip -n "$prefix-$host" link set wire up
  ip -n "$prefix-$host" link set lo up
done

# Stands in for ssh: runs the command in the namespace that the address names.
cat > "$folder/enter" <<SCRIPT
#!/bin/sh
while [ "\${1#-}" != "\$1" ]; do shift; done
host=\${1##*.}; shift
exec ip netns exec "$prefix-\$host" unshare --uts sh -c "hostname host-\$host; \$*"
SCRIPT
chmod +x "$folder/enter"

export UCX_TLS=self,tcp UCX_NET_DEVICES=wire MPIR_CVAR_NOLOCAL=1
export PJRT_NPROC=1 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
launch() {
  timeout 600 ip netns exec "$prefix-1" mpiexec -launcher ssh -launcher-exec "$folder/enter" \
    -iface wire -hosts 10.77.0.1,10.77.0.2 -n "$1" python -m benchmarks.mpi_job small 200000
}
one=$(launch 1)
two=$(launch 2)
python - "$one" "$two" <<'PYTHON'
import json, sys

one, two = map(json.loads, sys.argv[1:])
for job in (one, two):
    print(f"hosts {job['hosts']}: draws {job['digests']}, {job['seconds']:.1f} s")
sys.exit(one["digests"] != two["digests"] or len(two["hosts"]) != 2)
PYTHON
