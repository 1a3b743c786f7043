"""Makes jaxtyping check the shapes and kinds of arrays, in every annotated function of jaxeq."""

import typing

import beartype
import jaxtyping


def has_shape(annotation):
    if isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    is_function = typing.get_origin(annotation) is typing.get_origin(typing.Callable)
    return not is_function and any(map(has_shape, typing.get_args(annotation)))


def checked(function):
    """Only arrays are checked: the tests give other arguments of the wrong type on purpose."""
    function.__annotations__ = {
        name: kind for name, kind in function.__annotations__.items() if has_shape(kind)
    }
    return beartype.beartype(function)
