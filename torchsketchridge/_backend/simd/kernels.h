// Compiles the kernels once for each instruction set, each in a namespace of its own, and picks among them.

#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <optional>
#include <type_traits>
#include <utility>

#include "jobs.h"
#include "team.h"

#define INLINE inline __attribute__((always_inline))
#define INLINE_LAMBDA __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#define UNROLL PRAGMA(GCC unroll 24)

#ifdef __clang__
#define BEGIN_TARGET(features) PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#define SHUFFLE __builtin_shufflevector
#else
#define BEGIN_TARGET(features) PRAGMA(GCC push_options) PRAGMA(GCC target(features))
#define END_TARGET PRAGMA(GCC pop_options)
#define SHUFFLE(first, second, ...) __builtin_shuffle(first, second, decltype(first < second){__VA_ARGS__})
#endif

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>

// Otherwise the compiler loads the value again for each product, and the loads become the limit.
#define KEEP_IN_REGISTER(value) asm("" : "+v"(value))

#define VECTOR_BYTES 32
#define REGISTERS 16
BEGIN_TARGET("avx2,fma,f16c")
namespace avx2 {
#include "instruction_set.h"
}
END_TARGET
#undef VECTOR_BYTES
#undef REGISTERS

#define VECTOR_BYTES 64
#define REGISTERS 32
BEGIN_TARGET("avx512f,avx512bw,avx2,fma,f16c")
namespace avx512 {
#include "instruction_set.h"
}
END_TARGET

inline int widest_vector_bytes() {
  unsigned a, b, c, d;
  const bool has_f16c = __get_cpuid(1, &a, &b, &c, &d) && (c & bit_F16C);
  if (!has_f16c || !__builtin_cpu_supports("fma") || !__builtin_cpu_supports("avx2")) return 0;
  return __builtin_cpu_supports("avx512bw") ? 64 : 32;
}

// VNNI comes in one form for each width of vector.
inline bool has_vnni(int vector_bytes) {
  unsigned a, b, c, d;
  if (vector_bytes == 64) return __get_cpuid_count(7, 0, &a, &b, &c, &d) && (c >> 11 & 1);
  return __get_cpuid_count(7, 1, &a, &b, &c, &d) && (a >> 4 & 1);
}

template <class Job>
void run(const Job& job, int vector_bytes, bool is_double, int threads) {
  vector_bytes == 64 ? avx512::run(job, is_double, threads) : avx2::run(job, is_double, threads);
}

#else
#include <arm_neon.h>

#define KEEP_IN_REGISTER(value)
#define VECTOR_BYTES 16
#define REGISTERS 32
namespace neon {
#include "instruction_set.h"
}

inline int widest_vector_bytes() { return 16; }
inline bool has_vnni(int) { return false; }

template <class Job>
void run(const Job& job, int, bool is_double, int threads) {
  neon::run(job, is_double, threads);
}
#endif
