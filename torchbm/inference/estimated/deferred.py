"""A tensor whose gradient is at hand, and whose value is worked out only if it is read."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_map

# The gradients of these do not depend on the values that they are given.
_LINEAR = {
    *("add", "radd", "sub", "rsub", "neg", "pos", "sum", "mean", "cat", "stack", "getitem"),
    *("view", "reshape", "flatten", "squeeze", "unsqueeze", "expand", "transpose", "contiguous"),
    *("to", "float", "double", "cpu", "clone", "detach"),
}
_SCALING = {"mul", "rmul", "div", "truediv"}  # linear if the other factor has no gradient
_WITHOUT_VALUES = {
    *("backward", "grad", "retain_grad", "register_hook", "size", "dim", "numel", "len", "hash"),
    *("is_floating_point", "is_complex", "ones_like", "zeros_like"),
    *("shape", "ndim", "dtype", "device", "layout", "requires_grad", "grad_fn", "is_leaf"),
    *("is_cuda", "is_sparse", "is_nested", "is_meta", "_base", "output_nr"),
}


class Deferred(Tensor):
    """Sums, means and multiples of it stay deferred, and `backward` needs no value.

    Anything else, such as `item`, `print` or `exp`, computes the value first. Until then the
    storage holds NaN, so that nothing can pass for that value.
    """

    resolve: Callable[[], Tensor]

    @classmethod
    def of(cls, placeholder: Tensor, resolve: Callable[[], Tensor]) -> Deferred:
        """`resolve` gives the same as the `placeholder`, but with the value in place of NaN."""
        deferred = placeholder.as_subclass(cls)
        deferred.resolve = functools.cache(resolve)
        return deferred

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        options = options or {}
        is_property = function.__name__ == "__get__"
        name = function.__self__.__name__ if is_property else function.__name__.strip("_")
        in_place = function.__name__.endswith("_") and not function.__name__.endswith("__")

        def with_values() -> Any:
            given, named = tree_map(
                lambda x: x.resolve() if isinstance(x, cls) else x, (arguments, options)
            )
            return function(*given, **named)

        if name in _WITHOUT_VALUES or (not in_place and cls._is_linear(name, arguments, options)):
            with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
                result = function(*arguments, **options)
                if name in _WITHOUT_VALUES or isinstance(result, cls):
                    return result
                return cls.of(result, torch.set_grad_enabled(torch.is_grad_enabled())(with_values))
        return with_values()

    @classmethod
    def _is_linear(cls, name: str, arguments: Any, options: Any) -> bool:
        if name not in _SCALING:
            return name in _LINEAR
        others = [x for x in tree_flatten((arguments, options))[0] if isinstance(x, Tensor)]
        deferred = [x for x in others if isinstance(x, cls)]
        plain = all(not x.requires_grad for x in others if not isinstance(x, cls))
        return plain and len(deferred) == 1 and ("div" not in name or arguments[0] is deferred[0])

    def __iadd__(self, other: Any) -> Any:  # type: ignore[misc]
        return self + other

    def __isub__(self, other: Any) -> Any:  # type: ignore[misc]
        return self - other

    def __imul__(self, other: Any) -> Any:  # type: ignore[misc]
        return self * other

    def __itruediv__(self, other: Any) -> Any:  # type: ignore[misc]
        return self / other
