"""Shows the example that ends a docstring as code."""

from typing import Any

import griffe


class FencedExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text, found, example = obj.docstring.value.partition("\nExample:\n")
            if found:
                obj.docstring.value = f"{text}{found}    ```python\n{example}\n    ```"
