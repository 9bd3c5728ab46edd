from diisjax_cli.main import main

main(prog_name="diisjax")
