"""CPLEX's LP files with binary variables and no constraints, through dimod."""

from __future__ import annotations

import math
import re

from torchbm.base.formatting import quoted
from torchbm.io.polynomial import Polynomial
from torchbm.io.source import Source

_SENSE = re.compile(
    r"^[ \t]*+(min|max)(?:imi[sz]e|imum)?(?:[ \t]*+$|[ \t]++\w++[ \t]*+:)", re.I | re.M
)


def recognises(source: Source) -> bool:
    return _SENSE.search(source.head) is not None


def read(source: Source) -> Polynomial:
    try:
        import dimod
    except ImportError:
        raise ValueError(
            "LP files are read by dimod, an optional extra: pip install dimod"
        ) from None
    sense = _SENSE.search(source.text)
    if sense is None or not re.search(r"^[ \t]*+end[ \t]*+$", source.text, re.I | re.M):
        raise ValueError("an LP file runs from Minimize or Maximize to End; it may be truncated")
    try:
        model = dimod.lp.loads(source.text[sense.start() :] + "\n")
    except Exception as error:  # dimod meets damage with many kinds of error
        raise ValueError(f"dimod cannot read this LP file ({error})") from None
    if model.constraints:
        raise ValueError(
            f"this LP file has {len(model.constraints):,} constraints, which are not supported; "
            "turn them into penalties with dimod.cqm_to_bqm"
        )
    fixed = {}
    for name in model.variables:
        low, high = model.lower_bound(name), model.upper_bound(name)
        if low == high:  # as writers hold a constant
            fixed[name] = float(low)
        elif model.vartype(name) is dimod.REAL or (low, high) != (0, 1):
            raise ValueError(f"the variable {quoted(name)} is not binary")
    free = [name for name in model.variables if name not in fixed]
    if not free:
        raise ValueError("found no variables")
    result = Polynomial("lp", free, "binary", naturally=True)
    result.add((), model.objective.offset)
    for *term, bias in (*model.objective.iter_linear(), *model.objective.iter_quadratic()):
        factor = math.prod(fixed.get(name, 1.0) for name in term)
        result.add([name for name in term if name not in fixed], factor * bias)
    if sense[1].lower() == "max":
        result.detail = "with w negated, since the file is to be maximised"
    return result
