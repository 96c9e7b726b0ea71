"""The base of every part of a scenario, and the field types that they share."""

from typing import Annotated, Any

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    GetJsonSchemaHandler,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from harness.spec import limits
from harness.spec.descriptions import descriptions


class Section(BaseModel):
    """Strict, so that `true` is no duration and a misspelt key is no silent default."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        populate_by_name=True,
        defer_build=True,  # or each section would be built twice: alone, and as a part of the scenario
    )

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        schema = handler(core_schema)
        properties, described = handler.resolve_ref_schema(schema)["properties"], descriptions(cls)
        for name, field in cls.model_fields.items():
            if described.get(name) and (key := field.alias or name) in properties:
                properties[key]["description"] = described[name]
        return schema


def explained(expectation: str) -> WrapValidator:
    """One message for a choice of types, in place of one for each."""

    def validate(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"should be {expectation}, not {repr(value)[:80]}") from None

    return WrapValidator(validate)


Time = Annotated[float, Field(ge=0, le=limits.DURATION_S)]
Span = Annotated[float, Field(ge=1e-6, le=limits.DURATION_S)]
Milliseconds = Annotated[float, Field(ge=0, le=3_600_000)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
Count = Annotated[int, Field(ge=0)]
Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
Bus = int | str
Buses = Annotated[list[Bus], explained("a list of buses, by index or name")]
Patterns = Annotated[
    str | Annotated[list[str], Field(min_length=1)], explained("a name, a pattern with *, or a list of those")
]
FileName = Annotated[str, Field(min_length=1)]


def listed(patterns: str | list[str]) -> list[str]:
    return [patterns] if isinstance(patterns, str) else patterns
