"""Prints the C++ header of what Python declares: the constants, and each operator's job.

The build runs it without torch, so it reads the declarations in `backends/operators` as text.
"""

import ast
import runpy
from collections.abc import Iterator
from pathlib import Path

SOURCE = Path(__file__).resolve().parent
PACKAGE = SOURCE.parents[2]
TYPES = {"bool": "bool", "int": "int64_t", "float": "double", "Sequence[int]": "Extent"}
RENAMED = {"template": "templates"}  # `template` is a keyword in C++.


def _strings(node: ast.AST) -> list[str]:
    constants = (n.value for n in ast.walk(node) if isinstance(n, ast.Constant))
    return [value for value in constants if isinstance(value, str)]


def _definitions(path: Path) -> dict[str, ast.AST]:
    """A module's classes, and the values that it assigns, by name."""
    found: dict[str, ast.AST] = {}
    for node in ast.parse(path.read_text("utf-8")).body:
        if isinstance(node, ast.ClassDef):
            found[node.name] = node
        elif isinstance(node, ast.Assign):
            found[ast.unparse(node.targets[0])] = node.value
    return found


def _fields(named_tuple: ast.AST) -> dict[str, str]:
    """Each field's type, whether or not it may be None."""
    fields = (n for n in ast.iter_child_nodes(named_tuple) if isinstance(n, ast.AnnAssign))
    return {
        ast.unparse(n.target): ast.unparse(n.annotation).removesuffix(" | None") for n in fields
    }


def _enumeration(name: str, choices: list[str]) -> str:
    cases = "".join(f'  if (name == "{c}") return value = {name}::{c}, true;\n' for c in choices)
    return (
        f"enum class {name} {{ {', '.join(choices)} }};\n"
        f"inline bool set_by_name({name}& value, std::string_view name) {{\n"
        f"{cases}  return false;\n}}"
    )


def _members(operator: ast.Call, module: dict[str, ast.AST]) -> dict[str, str]:
    """The C++ type of each argument, output and gradient, by its name in Python."""
    args, out = (_fields(module[ast.unparse(node)]) for node in operator.args[1:3])
    members = {
        n: "Array" if kind == "Tensor" else TYPES.get(kind, kind) for n, kind in args.items()
    }
    members |= dict.fromkeys(out, "Output")
    (differentiable,) = (k.value for k in operator.keywords if k.arg == "differentiable")
    if inputs := _strings(differentiable):
        members |= {"grad": "Array"} | {f"grad_{name}": "Output" for name in inputs}
    return members


def _job(name: str, members: dict[str, str]) -> str:
    lines = [f"struct {_title(name)} {{", f'  static constexpr const char* kName = "{name}";']
    lines += [f"  {kind} {RENAMED.get(member, member)}{{}};" for member, kind in members.items()]
    lines += ["  template <class Visit>", "  void fields(Visit visit) {"]
    lines += [f'    visit("{member}", {RENAMED.get(member, member)});' for member in members]
    lines += ["  }", "  template <InstructionSet>", "  void run(Threads) const;", "};"]
    return "\n".join(lines)


def _title(name: str) -> str:
    """The C++ name of an operator's struct.

    It ends in "Fields" if api.h extends it, and else in "Job".
    """
    title = name.title().replace("_", "")
    is_extended = f"struct {title}Job " in (SOURCE / "api.h").read_text("utf-8")
    return title + ("Fields" if is_extended else "Job")


def declarations() -> Iterator[str]:
    paths = [PACKAGE / "base/motions.py", *sorted(PACKAGE.glob("backends/operators/*.py"))]
    modules = {path.stem: _definitions(path) for path in paths}
    for module in modules.values():
        for name, node in module.items():
            if isinstance(node, ast.Subscript) and ast.unparse(node.value) == "Literal":
                yield _enumeration(name, _strings(node))
    names = sorted(modules.keys() & {path.stem for path in SOURCE.rglob("*.cpp")})
    for name in names:
        operator = modules[name][name]
        assert isinstance(operator, ast.Call)
        yield _job(name, _members(operator, modules[name]))
    jobs = ", ".join(f"use({name.title().replace('_', '')}Job{{}})" for name in names)
    yield f"#define USE_EACH_OPERATORS_JOB(use) {jobs}"


if __name__ == "__main__":
    print("#pragma once")
    for name, value in runpy.run_path(str(PACKAGE / "base/constants.py")).items():
        if name.isupper():
            print(f"constexpr double {name} = {float(value)!r};")
    print("namespace torchpersp {", *declarations(), "}", sep="\n")
