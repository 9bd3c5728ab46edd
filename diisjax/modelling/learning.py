"""Whatever a model learns from its data, learned once from several data sets.

A covariate's scale, a factor's levels and a default prior all follow the data. A parameter that
data sets share means the same in each only if those are learned from all of them together. So a
constructor works in two steps. It first checks and copies its arguments, and the result is called a
reading. It then builds the model from a list that holds this one reading. `Joint` calls the same
builder with the readings of all its members.
"""

import dataclasses
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import jax
import numpy as np

from diisjax.priors.distributions import GivenPrior, Parameter, Priors
from diisjax.priors.prior import Prior
from diisjax.priors.programs.hierarchy import build_prior
from diisjax.runtime.errors import InputError, NeedsMoreData, without_repeats

if TYPE_CHECKING:
    from diisjax.modelling.model import Model


class Built(NamedTuple):
    """What a builder makes of some readings.

    Attributes:
        fields: for each data set, the fields of its model, but for `prior` and `source`.
        parameters: which all of them have.
        defaults: the default priors.
        learned: whatever else gives the parameters their meaning, and does not show in their
            labels, such as a baseline. It is text, so that two models can be compared by it.
        adapted: from the prior as it was given to the one that the model uses.
    """

    fields: list[dict[str, object]]
    parameters: list[Parameter]
    defaults: Priors
    learned: str = ""
    adapted: Callable[[Prior], Prior] = lambda prior: prior

    def prior(self, given: GivenPrior) -> Prior:
        return self.adapted(build_prior(self.parameters, self.defaults, given))


Builder = Callable[[Sequence[Any]], Built]  # From a family's own kind of reading.
_TEXT_BYTES = 512
NOT_RECORDED = np.uint32(0)  # The checksum in a file from before there were any.


def checksum_of(learned: str) -> np.uint32:
    """It is odd, and so never `NOT_RECORDED`."""
    return np.uint32(zlib.crc32(learned.encode()) | 1)


def _as_array(texts: Mapping[str, str | None]) -> np.ndarray:
    """Text in a pytree's structure would make every new formula compile new code. As bytes of a
    round length it passes through compiled code and saved files like any other array."""
    content = json.dumps({name: text for name, text in texts.items() if text}).encode()
    return np.frombuffer(content + b" " * (-len(content) % _TEXT_BYTES), np.uint8)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """What a model was built from.

    Only the checksum and the text belong to the pytree. That keeps the rest out of compiled code
    and saved files, so a model that comes out of either can no longer be built again.

    Attributes:
        checksum: of `Built.learned`.
        builder: None once it is lost.
        reading: what the builder takes.
        said: the warnings that building gave, which need not be given again.
        text: it holds the arguments that `written` gives.
    """

    checksum: np.uint32 = NOT_RECORDED
    builder: Builder | None = None
    reading: object = dataclasses.field(default=None, repr=False)
    said: frozenset[str] = frozenset()
    text: np.ndarray = dataclasses.field(default_factory=lambda: _as_array({}), repr=False)

    @property
    def written(self) -> dict[str, str]:
        """The arguments that were given as text, such as a formula, for the report to quote."""
        return dict(json.loads(np.asarray(self.text).tobytes()))

    def tree_flatten(self) -> tuple[tuple[np.uint32, np.ndarray], None]:
        return (self.checksum, self.text), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[np.uint32, np.ndarray]) -> "Source":
        return cls(leaves[0], text=leaves[1])


@jax.tree_util.register_pytree_node_class
class Unbuilt:
    """It stands for each field of a model that cannot be built from its own data alone. `Joint` can
    still build that model with others, and any other use of it raises the error that was put off.
    """

    def __init__(self, cause: str, given_prior: GivenPrior = None) -> None:
        self.cause, self.given_prior = cause, given_prior

    def refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(self.cause)

    __array__ = __len__ = __iter__ = __getitem__ = __add__ = __sub__ = __matmul__ = refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):  # Python and its libraries probe for such names.
            raise AttributeError(name)
        self.refuse()

    def tree_flatten(self) -> tuple[tuple[()], str]:
        return (), self.cause

    @classmethod
    def tree_unflatten(cls, cause: str, _: object) -> "Unbuilt":
        return cls(cause)


def build_alone(
    model: "Model",
    builder: Builder,
    reading: object,
    prior: GivenPrior,
    written: Mapping[str, str | None] | None = None,
) -> None:
    """The last step of a constructor. It sets every field of `model`."""
    said: set[str] = set()
    fields: dict[str, object]
    try:
        with without_repeats(said):
            built = builder([reading])
    except NeedsMoreData as error:
        names = [field.name for field in dataclasses.fields(model)]
        fields, checksum = dict.fromkeys(names, Unbuilt(str(error), prior)), NOT_RECORDED
    else:
        fields = built.fields[0] | {"prior": built.prior(prior)}
        checksum = checksum_of(built.learned)
    fields["source"] = Source(checksum, builder, reading, frozenset(said), _as_array(written or {}))
    for name, value in fields.items():
        setattr(model, name, value)


class Unlike(InputError):
    """The data sets' options differ, so that nothing can be learned from them together."""

    def __init__(self, difference: str) -> None:
        super().__init__(f"{difference} Make them alike, or fit each on its own.")
        self.difference = difference


def require_same(what: str, each: Sequence[object]) -> None:
    """`each` holds a value for each data set, spelled for a message."""
    for place, value in enumerate(each):
        if value != each[0]:
            raise Unlike(
                f"The data sets differ in their {what}: the first has {each[0]}, and number "
                f"{place + 1} has {value}."
            )
