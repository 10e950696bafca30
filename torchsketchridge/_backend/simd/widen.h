// Loads one vector of working precision from any stored type. Compiled once for each instruction set.

struct Half {
  uint16_t bits;
};

struct Brain {  // bfloat16: the upper half of a float32
  uint16_t bits;
};

template <class Item, int COUNT>
struct Several {
  typedef Item Type __attribute__((vector_size(COUNT * sizeof(Item)), aligned(1), may_alias));
};

typedef Several<float, VECTOR_BYTES / 4>::Type Floats;
typedef Several<double, VECTOR_BYTES / 8>::Type Doubles;

// Compilers split these conversions into scalars, so each instruction set names its own. COUNT values are read.
#ifdef __x86_64__
template <int BYTES>
INLINE __m128i load_bytes(const void* from) {
  if constexpr (BYTES == 16) return _mm_loadu_si128(static_cast<const __m128i*>(from));
  if constexpr (BYTES == 8) return _mm_loadl_epi64(static_cast<const __m128i*>(from));
  int32_t word;
  std::memcpy(&word, from, 4);
  return _mm_cvtsi32_si128(word);
}
#endif

#if VECTOR_BYTES == 64
#define X86(name) _mm512_##name
template <int COUNT>
INLINE __m256i load_words(const void* from) {
  if constexpr (COUNT == 16) return _mm256_loadu_si256(static_cast<const __m256i*>(from));
  return _mm256_castsi128_si256(load_bytes<16>(from));
}
INLINE Doubles lower_half(Floats values) { return _mm512_cvtps_pd(_mm512_castps512_ps256(values)); }
INLINE Doubles to_doubles(const float* from) { return _mm512_cvtps_pd(_mm256_loadu_ps(from)); }
#elif VECTOR_BYTES == 32
#define X86(name) _mm256_##name
template <int COUNT>
INLINE __m128i load_words(const void* from) {
  return load_bytes<2 * COUNT>(from);
}
INLINE Doubles lower_half(Floats values) { return _mm256_cvtps_pd(_mm256_castps256_ps128(values)); }
INLINE Doubles to_doubles(const float* from) { return _mm256_cvtps_pd(_mm_loadu_ps(from)); }
#else
INLINE Doubles lower_half(Floats values) { return vcvt_f64_f32(vget_low_f32(values)); }
INLINE Doubles to_doubles(const float* from) { return vcvt_f64_f32(vld1_f32(from)); }
#endif

template <int COUNT, class Item>
INLINE Floats to_floats(const Item* from) {
#ifdef __x86_64__
  if constexpr (std::is_same_v<Item, Half>)
    return X86(cvtph_ps)(load_words<COUNT>(from));
  else if constexpr (std::is_same_v<Item, Brain>)
    return (Floats)X86(slli_epi32)(X86(cvtepu16_epi32)(load_words<COUNT>(from)), 16);
  else if constexpr (std::is_same_v<Item, int8_t>)
    return X86(cvtepi32_ps)(X86(cvtepi8_epi32)(load_bytes<COUNT>(from)));
  else
    return X86(cvtepi32_ps)(X86(cvtepu8_epi32)(load_bytes<COUNT>(from)));
#else
  uint64_t bytes = 0;
  std::memcpy(&bytes, from, COUNT * sizeof(Item));
  if constexpr (std::is_same_v<Item, Half>)
    return vcvt_f32_f16(vcreate_f16(bytes));
  else if constexpr (std::is_same_v<Item, Brain>)
    return vreinterpretq_f32_u32(vshll_n_u16(vcreate_u16(bytes), 16));
  else if constexpr (std::is_same_v<Item, int8_t>)
    return vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(vcreate_s8(bytes)))));
  else
    return vcvtq_f32_u32(vmovl_u16(vget_low_u16(vmovl_u8(vcreate_u8(bytes)))));
#endif
}
#undef X86

template <class Vector, class Item>
INLINE Vector widen(const Item* from) {
  constexpr int COUNT = VECTOR_BYTES / sizeof(Vector{}[0]);
  constexpr bool IS_SINGLE = COUNT == VECTOR_BYTES / 4;
  if constexpr (std::is_same_v<Item, double> || (std::is_same_v<Item, float> && IS_SINGLE))
    return __builtin_convertvector(*reinterpret_cast<const typename Several<Item, COUNT>::Type*>(from), Vector);
  else if constexpr (std::is_same_v<Item, float>)
    return to_doubles(from);
  else if constexpr (IS_SINGLE)
    return to_floats<COUNT>(from);
  else
    return lower_half(to_floats<COUNT>(from));
}
