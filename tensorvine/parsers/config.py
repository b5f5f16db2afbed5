"""The base class of every kind's config, and the types of value that their keys share.

A key is declared once, as `name: Type = key(default, meaning)`. Error messages and the manual's
tables are made from that.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat


def key(default: Any, meaning: str, *, fixed: bool = False, saved: bool = True) -> Any:
    """Declare a config key.

    Args:
        default: Its value if a config leaves it out. Once released, this must not change.
        meaning: One line for the manual.
        fixed: Whether the weights depend on it so much that a trained model cannot change it.
        saved: False for a key that names one command's input, and is no part of the model.
    """
    return Field(default, description=meaning, json_schema_extra={"fixed": fixed, "saved": saved})


def called(values: str) -> Any:
    """Name a type's values, where its bounds alone would not describe them well."""
    return Field(json_schema_extra={"values": values})


def joined_by_plus(names: Sequence[str]) -> AfterValidator:
    """Accept `none`, or any of these names joined by `+`."""

    def checked(value: str) -> str:
        if value != "none" and not set(value.split("+")) <= set(names):
            raise ValueError("not a union of the names")
        return value

    return AfterValidator(checked)


def _value_or_none(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("not a number")
    return None if value == "none" else value


OrNone = BeforeValidator(_value_or_none)  # reads "none" as None, since TOML has no null
Auto = Literal["auto"]
Positive = Annotated[int, Field(ge=1)]
Natural = Annotated[int, Field(ge=0)]
Limit = Annotated[Positive | None, OrNone]
Share = Annotated[float, Field(ge=0, le=1)]
Number = FiniteFloat
Size = Annotated[int, Field(ge=1, le=4096)]
Depth = Annotated[int, Field(ge=1, le=16)]
Buckets = Annotated[int, Field(ge=2, le=1 << 24)]
ChainOrder = Annotated[int, Field(ge=0, le=2), called("0, 1 or 2")]
Smoothing = Annotated[float, Field(ge=1e-6, le=1e6), called("a number from 1e-6 to 1e6")]
Precision = Literal["auto", "float32"]
Seed = Annotated[int, Field(ge=0, lt=2**63), called("a whole number from 0")]

SEED = key(1, "the seed of every random choice in training", fixed=True)
PRECISION = key(
    "auto",
    "on a CPU, `auto` trains in bfloat16 and parses in int8 or bfloat16, where there are "
    "instructions for them. `float32` is slower, and the same on every machine but for rounding",
)
TAGGER_ORDER = key(0, "the Markov order of the tagger's chains of decisions", fixed=True)


class Config(BaseModel):
    """The settings of one kind of model."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    model: str = key(..., "the kind of model", fixed=True)

    @classmethod
    def keys_where(cls, flag: Literal["fixed", "saved"], value: bool) -> list[str]:
        """List the keys that were declared with this value of one of `key`'s flags."""
        extras: dict[str, Any] = {n: own.json_schema_extra for n, own in cls.model_fields.items()}
        return [name for name, extra in extras.items() if extra[flag] == value]

    @classmethod
    def allowed_values(cls, name: str) -> str:
        """Say in words what a key takes, such as "a whole number from 1, or none"."""
        schema = cls.model_json_schema()["properties"][name]
        choices = [word for own in schema.get("anyOf", [schema]) for word in _described(own)]
        *others, last = choices
        comma = "," * (len(others) == 1 and " " in others[0])
        return f"{', '.join(others)}{comma} or {last}" if others else last

    def is_default(self, name: str) -> bool:
        return bool(getattr(self, name) == type(self).model_fields[name].default)

    def to_save(self) -> dict[str, Any]:
        return self.model_dump(include=set(self.keys_where("saved", True)))


def _described(schema: dict[str, Any]) -> list[str]:
    """Put one alternative of a JSON schema into words."""
    match schema:
        case {"values": values} | {"const": values}:
            return [values]
        case {"enum": values}:
            return list(values)
        case {"type": "null"}:
            return ["none"]
        case {"type": "boolean"}:
            return ["true", "false"]
        case {"type": "string"}:
            return ["a string"]
    noun = "a whole number" if schema["type"] == "integer" else "a number"
    bounds = {
        "minimum": " from {}",
        "exclusiveMinimum": " above {}",
        "maximum": " to {}" if "minimum" in schema else ", up to {}",
        "exclusiveMaximum": " to below {}",
    }
    return [noun + "".join(bounds[name].format(schema[name]) for name in bounds if name in schema)]
