// Products of 16-bit integers. A word holds two of them, and one step multiplies both and adds them to a 32-bit sum.
// Compiled once for each instruction set.

typedef Several<uint32_t, VECTOR_BYTES / 4>::Type Words;  // unsigned, so that a partial sum may wrap

// Returns sums + the inner product of each word with `pair`. IS_FUSED asks for VNNI, which does it in one instruction.
// That is written in assembly, so that it needs no compilation of its own.
template <bool IS_FUSED>
INLINE Words add_pairs(Words sums, Words words, uint32_t pair) {
#ifdef __x86_64__
  const Words pairs = Words{} + pair;
#if VECTOR_BYTES == 64
  if constexpr (!IS_FUSED) sums += (Words)_mm512_madd_epi16((__m512i)pairs, (__m512i)words);
  if constexpr (IS_FUSED) asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(pairs), "v"(words));
#else
  if constexpr (!IS_FUSED) sums += (Words)_mm256_madd_epi16((__m256i)pairs, (__m256i)words);
  if constexpr (IS_FUSED) asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(pairs), "x"(words));
#endif
  KEEP_IN_REGISTER(sums);  // or the compiler regroups the sums of a loop, and runs out of registers
  return sums;
#else
  const int32x4_t first = vmlal_n_s16((int32x4_t)sums, vmovn_s32((int32x4_t)words), int16_t(pair));
  return (Words)vmlal_n_s16(first, vshrn_n_s32((int32x4_t)words, 16), int16_t(pair >> 16));
#endif
}

// Rounds two vectors, whose values lie within ±32767, and puts one in each half of the words.
INLINE Words to_pairs(Floats first, Floats second) {
  constexpr float ROUNDER = 0x1.8p23f;  // adding it leaves the nearest integer in the lowest bits
  return ((Words)(first + ROUNDER) & 0xFFFF) | (Words)(second + ROUNDER) << 16;
}
