# Windows comes with no compiler, so the build asks for the package ziglang, which holds Clang.
execute_process(COMMAND ${Python_EXECUTABLE} -c "import ziglang; print(ziglang.__path__[0], end='')"
  OUTPUT_VARIABLE folder COMMAND_ERROR_IS_FATAL ANY)
file(TO_CMAKE_PATH "${folder}" folder)
file(GLOB zig "${folder}/zig" "${folder}/zig.exe")
set(CMAKE_CXX_COMPILER "${zig}" c++)
# Without a target it would use every instruction of the machine that builds. With little
# optimisation it would add its sanitizer.
set(CMAKE_CXX_FLAGS_INIT "-target x86_64-windows-gnu -fno-sanitize=undefined")
set(CMAKE_AR "${zig}" CACHE FILEPATH "" FORCE)
set(CMAKE_CXX_CREATE_STATIC_LIBRARY "<CMAKE_AR> ar rcs <TARGET> <OBJECTS>")
# Linking makes zig build its runtime libraries, for minutes; so CMake's own trials must not link.
set(CMAKE_CXX_COMPILER_ID_FLAGS_ALWAYS -c)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_TRY_COMPILE_PLATFORM_VARIABLES CMAKE_CXX_CREATE_STATIC_LIBRARY)
set(CMAKE_DISABLE_PRECOMPILE_HEADERS ON)
