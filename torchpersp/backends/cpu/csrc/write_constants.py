"""Prints the C++ header of a Python file's constants. The build runs it, without torch."""

import runpy
import sys

if __name__ == "__main__":
    print("#pragma once")
    for name, value in runpy.run_path(sys.argv[1]).items():
        if name.isupper():
            print(f"constexpr double {name} = {float(value)!r};")
