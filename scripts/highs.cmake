# How HiGHS is compiled. It is the only dependency that uses CMake, and as it comes it is the slowest to build.

# Its files share large headers, so they are compiled eight at a time. Much larger batches do not compile.
set(CMAKE_UNITY_BUILD ON CACHE BOOL "")
set(CMAKE_UNITY_BUILD_BATCH_SIZE 8 CACHE STRING "")

# Our linear programs are small, and most of HiGHS is never run.
set(CMAKE_C_FLAGS_RELEASE "-O1 -DNDEBUG" CACHE STRING "")
set(CMAKE_CXX_FLAGS_RELEASE "-O1 -DNDEBUG" CACHE STRING "")
