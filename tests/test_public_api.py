"""public_api.txt is a promise: lines may be added to it, and keyword options added to a line."""

import inspect
from pathlib import Path

from helpers import public_names


def plain(function):
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature([p for p in parameters if p.name != "self"]))


def surface():
    for name, thing in sorted(public_names().items()):
        is_error = inspect.isclass(thing) and issubclass(thing, Exception)
        if name == "nn.Draw":  # only `draw` makes one
            yield name
        else:
            yield f"{name}: {thing.__base__.__name__}" if is_error else name + plain(thing)
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            function = value.fget if isinstance(value, property) else value
            if (
                member[0] != "_"
                and member != "extra_repr"
                and getattr(function, "__module__", "").startswith("torchpersp")
            ):
                yield f"{name}.{member}" + ("" if function is not value else plain(value))


def test_the_public_api_is_the_promised_one():
    assert list(surface()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()
