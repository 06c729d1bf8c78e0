"""A formula's text: its terms, and the parts that formulaic would drop or misread unannounced."""

import ast
import contextlib
import re
from typing import TYPE_CHECKING

from maunderderiso.errors import StudyError, fold
from maunderderiso.tables import settings

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode, Factor, Token

# Expanding a*b*c*… doubles the terms at each step, so a formula is bounded before it is parsed.
_LONGEST, _MOST_CROSSINGS, _HIGHEST_POWER = 2000, 100_000, 3
_NO_SQUARE = "a term crossed with itself is just that term. Write a square as I(x**2)."
_GROUP = re.compile(r"(?:^|\+)\s*\(\s*1\s*\|\s*([\w.]+)\s*\)\s*(?=[+-]|$)")
_CARET = r"(`[^`]*`)|\^"


def right_side(text: object, place: str) -> str:
    return settings.text(text, place).strip().removeprefix("~").strip()


def without_group(text: str, place: str) -> tuple[str, str]:
    """A formula less its `(1 | column)`, and that column or "". Only detection may have one."""
    masked = re.sub(r"`[^`]*`", lambda match: "x" * len(match[0]), text)
    found = _GROUP.search(masked) if place == "detection" else None
    if found is None or masked.count("(", 0, found.start()) != masked.count(")", 0, found.start()):
        return text, ""
    rest = (text[: found.start()] + text[found.end() :]).strip().removeprefix("+").strip()
    return rest, text[found.start(1) : found.end(1)].strip("`")


def _without_calls(text: str) -> str:
    """The formula's own operators, with each quoted name and each call as a plain name."""
    bare, depth, kept = re.sub(r"`[^`]*`|\{[^{}]*\}", "x", text), 0, ""
    for character in bare:
        if depth or (character == "(" and re.search(r"[\w.]\s*$", kept)):
            depth += (character == "(") - (character == ")")
        else:
            kept += character
    return kept


def _terms_at_most(text: str) -> float:
    """An upper bound on the terms that the formula's operators expand to."""
    bare, brackets = _without_calls(text).translate(str.maketrans("[]", "()")), 1
    while brackets:  # an innermost bracket stands as its own count of terms
        bare, brackets = re.subn(r"\(([^()]*)\)", lambda m: f" #{_sum_of_products(m[1])} ", bare)
    return _sum_of_products(bare)


def _sum_of_products(text: str) -> int:
    total = 0
    for term in re.split(r"[+-]", text):
        product = 1
        for factor in re.split(r"(?<!\*)\*(?!\*)|[:/]|%in%", term):
            base, *powers = re.split(r"\*\*|\^", factor)
            size = 1 + sum(map(int, re.findall(r"#(\d+)", base) or ["1"]))
            if len(powers) > 1 or any(
                p.strip() not in map(str, range(_HIGHEST_POWER + 1)) for p in powers
            ):
                return _MOST_CROSSINGS + 1
            product *= size ** (int(powers[0].strip()) if powers else 1)
        total += product
    return min(total, _MOST_CROSSINGS + 1)


def parse(text: str, place: str) -> list[list["Factor"]]:
    """Each term's factors."""
    from formulaic import Formula as Parsed  # slow to import, and only surveys need it

    if len(text) > _LONGEST or _terms_at_most(text) > _MOST_CROSSINGS:
        raise StudyError(
            f"{place}: the formula is too long, or crosses too many terms. Simplify it."
        )
    if re.search(r"[\w`]\s*(\*\*|\^)", _without_calls(text)):
        raise StudyError(f"{place}: {_NO_SQUARE}")
    if "~" in (bare := re.sub(r"`[^`]*`", "", text)):
        raise StudyError(f'{place}: give only the right-hand side, as "depth + C(gear)".')
    if "|" in bare:
        raise StudyError(
            f"{place}: the only random effect is one (1 | column), added to the detection formula "
            "of occupancy, dynamic_occupancy or n_mixture. Otherwise write it with no |."
        )
    try:
        return [list(term.factors) for term in Parsed(text or "1")]
    except Exception as error:  # on malformed text, its parser fails in many ways besides its own
        reason = str(error).splitlines()[0] if str(error) else "it is malformed"
        if "`.` operator" in reason:
            reason = "name each column, in place of '.'."
        raise StudyError(f"{place}: cannot read the formula '{text[:80]}': {reason}") from None


def _with_stars(text: str) -> str:
    return re.sub(_CARET, lambda match: match[1] or "**", text)


def _arithmetic(text: str, place: str) -> list[str]:
    """What each factor works out to, however it is spaced and bracketed."""
    sources = (
        re.sub(r"`([^`]*)`", lambda match: f"_{match[1].encode().hex()}", factor.expr)
        for term in parse(text, place)
        for factor in term
        if factor.eval_method.value == "python"
    )
    return [ast.dump(ast.parse(_with_stars(source))) for source in sources]


def _terms(node: "ASTNode | Token") -> set[frozenset[str]]:
    return {frozenset(factor.expr for factor in term.factors) for term in node.to_terms()}


def _unheeded(tree: "ASTNode | Token") -> str:
    """Why some part of the formula would have no effect, or "" if every part has one."""
    from formulaic.parser.types import Token

    tokens, pending = [], [(tree, True)]
    while pending:
        node, outermost = pending.pop()
        if isinstance(node, Token):
            tokens.append(node)
            continue
        symbol, (*left, right) = node.operator.symbol, node.args
        summed = outermost and symbol in ("+", "-")
        if symbol in ("**", "^"):
            if len(_terms(left[0])) < 2:
                return _NO_SQUARE
            pending.append((left[0], False))
            continue
        if any(getattr(part, "token", "") == "1" for part in node.args):
            if not summed:
                return "0 and 1 set the intercept only outside brackets and products. Move them."
        elif symbol in ("*", ":") and len(own := _terms(right)) == 1 and own == _terms(left[0]):
            return _NO_SQUARE
        if symbol == "-" and not any("1" in term for term in _terms(right)):  # 0 arrives as - 1
            for term in _terms(right) - (_terms(left[0]) if left else set()):
                return (
                    f"{':'.join(sorted(term))} is taken away, but is not among the terms before "
                    "it. Write a difference as I(a - b), and a negative offset as offset(-x)."
                )
        pending += [(part, summed) for part in left] + [(right, False)]
    kinds = {(token.token, token.kind) for token in tokens}
    if len(kinds) > len(dict(kinds)) or ("1", Token.Kind.NAME) in kinds:
        return "a column's name is the same as another part of the formula. Rename the column."
    offsets = [fold(t.token).replace("`", "") for t in tokens if t.token.startswith("offset(")]
    if len(set(offsets)) < len(offsets):
        return "an offset is written twice. Keep one, or write it as offset(2 * x)."
    return ""


def checked(given: object, place: str) -> str:
    """A user's formula, as text of which every part will be honoured."""
    from formulaic.parser import DefaultFormulaParser

    whole = right_side(given, place)
    text, _ = without_group(whole, place)
    names = [":".join(factor.expr for factor in term) for term in parse(text, place)]
    if len(set(names)) < len(names):
        raise StudyError(f"{place}: a column has the name of an interaction. Rename the column.")
    if reason := _unheeded(DefaultFormulaParser().get_ast(text or "1")):
        raise StudyError(f"{place}: {reason}")
    # formulaic takes ^ as Python's exclusive or, and so drops the brackets of I((x - 1)^2).
    # It stays where it does no harm, because it is in the names of the coefficients.
    starred = _with_stars(text)
    with contextlib.suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        if _arithmetic(text, place) == _arithmetic(starred, place):
            return whole
    return _with_stars(whole)  # if it is no expression either, `Formula` will refuse it by name
