"""Which calls get a plan, and finding it again.

Each step on the tables is one operation of a dict, so threads need no lock, which a fork could
leave held. At worst two of them record the same plan.
"""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

from torch import Tensor
from torch.compiler import is_compiling

from ...base.small_tensors import may_be_in_cuda_graph
from ...base.tracing import plain_settings
from ..selection import forced_backend
from .plan import Plan
from .signature import Unplannable, has_plain_memory, signature_of

Function = TypeVar("Function", bound=Callable[..., Any])
MOST_PLANS, MOST_COUNTED = 512, 4096
# A recording costs as much as twenty calls. So the more plans there are, the more calls a signature
# needs for one, and a program of many signatures does not record all the time.
CALLS_TO_RECORD, PLANS_FOR_ONE_MORE = 3, 4
# After so many new signatures in a row, a function looks up only one call in so many.
_NEW_IN_A_ROW, _LOOK_UP_EVERY = 32, 7

plans: OrderedDict[Any, Plan] = OrderedDict()
calls: dict[int, int] = {}  # by the hash of a signature that has no plan yet
_streaks: dict[Callable[..., Any], int] = {}  # of new signatures


def forget_plans() -> None:
    plans.clear()
    calls.clear()
    _streaks.clear()


def _counted(key: Any) -> int:
    if len(calls) >= MOST_COUNTED:
        calls.clear()
    code = hash(key)
    count = calls[code] = calls.get(code, 0) + 1
    return count


def _keep(key: Any, plan: Plan) -> None:
    plans[key] = plan
    calls.pop(hash(key), None)
    with suppress(KeyError):
        while len(plans) > MOST_PLANS:
            plans.popitem(last=False)


def planned(function: Function) -> Function:
    """Lets repeated calls of one signature skip the function's Python, and share an autograd node.

    The function must depend on nothing but its arguments, and change none of them.
    """

    @wraps(function)
    def wrapper(*args: Any, **named: Any) -> Any:
        return function(*args, **named) if is_compiling() else look_up(args, named)

    def look_up(args: tuple[Any, ...], named: dict[str, Any]) -> Any:
        streak = _streaks.get(function, 0)
        if streak > _NEW_IN_A_ROW and streak % _LOOK_UP_EVERY:
            _streaks[function] = streak + 1
            return function(*args, **named)
        settings, backend = plain_settings(), forced_backend()
        values: tuple[Any, ...] | None = None
        tensors: list[Tensor] = []
        if settings is not None and backend != "reference" and not may_be_in_cuda_graph():
            try:  # noqa: SIM105  # `suppress` would take a tenth of a small call
                values = signature_of((*args, *named.values()) if named else args, tensors)
            except Unplannable:
                pass
        if values is None:
            return function(*args, **named)
        key = function, backend, settings, values, *named
        plan = plans.get(key)
        count = 0 if plan else _counted(key)
        _streaks[function] = streak + 1 if count == 1 else 0
        if plan is None:
            is_due = count >= CALLS_TO_RECORD + len(plans) // PLANS_FOR_ONE_MORE
            if not is_due or not all(map(has_plain_memory, tensors)):
                return function(*args, **named)
            plan = Plan(function, (args, named), backend)
            result = plan.record(tensors)
            _keep(key, plan)
            return result
        if (forward := plan.forward) is not None and (made := forward(*tensors)) is not None:
            return plan.result(made, tensors)
        result = function(*args, **named)  # it raises, unless its course depends on values
        plan.forward = None
        return result

    return cast(Function, wrapper)
