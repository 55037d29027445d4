"""The keys of [data] that say how a choice study was exported."""

from typing import Literal, Self

from pydantic import StrictInt, model_validator

from distsens.inputs.job.values import Section


class Survey(Section):
    """With none of these, the data have one row an alternative and a response of 0 or 1."""

    layout: Literal["long", "index", "wide"] | None = None
    design: str | None = None  # a file of what each task showed; the data then hold the answers
    version: str | None = None  # the column, or columns as in "wave:block", that name the version a household saw
    alternative: str | None = None  # the column whose labels the answers name, if they are not positions
    none: StrictInt | str | None = None  # the answer that means none of these
    worst: str | None = None  # the column of second answers in best-worst tasks
    households: str | None = None  # a file of covariates, with one row a household

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        if self.design and self.layout:
            raise ValueError("with a design, the layout of the answers is found from their columns. Remove layout.")
        if self.version and not self.design:
            raise ValueError('version needs a design. Add design = "FILE".')
        if self.none is not None and self.worst:
            raise ValueError("a best-worst task cannot have a none option. Remove none or worst.")
        if self.layout in (None, "long") and not self.design:
            if self.alternative:
                raise ValueError('alternative is for answers that name what was chosen. Add layout = "index".')
            if self.none not in (None, 0, "0"):
                raise ValueError("in a long table, a choice of none is a task whose rows are all 0. Write none = 0.")
        return self
