// Products of two large operands, and Gram matrices, in floats or in 16-bit integers. Unlike a BLAS, it reads any stored
// type in place, with its shifts and scales. Compiled once for each instruction set.
//
// A thread takes one block of the result at a time, and keeps its totals until it has been through the whole depth.

// The operands are read as Real and multiplied as Word, and the panels' sums are added up as Total.
template <class Real, class Word, class Total, bool IS_FUSED = false>
class Blocks {
  using P = Panels<Real>;
  static constexpr bool IS_INTEGER = std::is_integral_v<Word>;
  static constexpr int LANES = P::LANES, VECTORS = P::VECTORS, WIDTH = P::WIDTH;
  static constexpr int HEIGHT = VECTOR_BYTES == 64 ? 8 : VECTOR_BYTES == 32 ? 4 : 6;  // of a tile. It divides WIDTH.
  static constexpr Index DEPTH = PANEL_WORDS * (IS_INTEGER ? 2 : 1);
  static constexpr Index STRIP = PANEL_WORDS * WIDTH;
  static constexpr Index RUN = 24;  // words in a row that a register sums. `native.py` states the chain that results.
  typedef typename Several<Word, LANES>::Type Vector;

  struct Panel {
    Buffer<Word> words;
    Buffer<float> units;
    explicit Panel(Index lines) : words(lines * PANEL_WORDS), units(lines) {}
  };

  const Blocked& job_;
  const Index height_ = round_up(job_.height, WIDTH), width_ = round_up(job_.width, CHUNK);
  Panel left_{height_}, right_{CHUNK};
  Buffer<Real> unrounded_{IS_INTEGER ? CHUNK * DEPTH : 0};
  Buffer<Total> totals_{height_ * width_};

  // By Cauchy–Schwarz, a panel's inner products stay under 2³¹ if two lines' norms multiply to less. In a product the
  // vectors, on the left, get more of that room, since X's largest singular value magnifies their errors and not its own.
  float most_norm(const Operand& operand) const {
    return job_.is_symmetric ? 46000 : &operand == &job_.left ? 3 * 46000 : 46000 / 3;
  }

  void lay_out(const Operand& operand, Range lines, Range depth, Word* words, float* units) {
    if constexpr (IS_INTEGER) {
      P::read(operand, lines, depth, unrounded_.data(), DEPTH * WIDTH);
      for (Index line = 0; line < lines.size(); line += WIDTH)
        round_strip(unrounded_.data() + line * DEPTH, depth.size(), most_norm(operand), job_.format == WHOLE_NUMBERS,
                    words + line * PANEL_WORDS, units + line);
    } else {
      P::read(operand, lines, depth, words, STRIP);
    }
  }

  // sums (HEIGHT, WIDTH) = the inner products of HEIGHT lines of one strip with all the lines of another.
  template <bool KEEPS_CHAINS_SHORT>
  static __attribute__((noinline)) void multiply(const Word* left, const Word* right, Index words, Word* sums,
                                                 const Total* totals, Lookahead& lookahead) {
    constexpr Index FETCHED = HEIGHT * WIDTH * RUN / PANEL_WORDS;
    Vector tile[HEIGHT][VECTORS] = {};
    Vector* out = reinterpret_cast<Vector*>(sums);
    if (KEEPS_CHAINS_SHORT) UNROLL for (int place = 0; place < HEIGHT * VECTORS; place++) out[place] = Vector{};
    for (Index done = 0; done < words; done += RUN, totals += FETCHED) {
      lookahead.step();
      UNROLL for (Index place = 0; place < FETCHED; place += 64 / sizeof(Total)) __builtin_prefetch(totals + place, 1, 2);
      PRAGMA(GCC unroll 2) for (Index step = std::min(RUN, words - done); step; step--, left += WIDTH, right += WIDTH) {
        if (VECTOR_BYTES == 64) UNROLL for (int c = 0; c < VECTORS; c++) __builtin_prefetch(right + 8 * WIDTH + c * LANES);
        UNROLL for (int r = 0; r < HEIGHT; r++) {
          const Word* from = right;
          UNROLL for (int c = 0; c < VECTORS; c++) {
            if (IS_INTEGER && !IS_FUSED && REGISTERS == 16 && c == 2) asm volatile("" : "+r"(from));  // one register short, so load it anew
            const Vector lines = *reinterpret_cast<const Vector*>(from + c * LANES);
            if constexpr (IS_INTEGER)
              tile[r][c] = add_pairs<IS_FUSED>(tile[r][c], lines, left[r]);
            else
              tile[r][c] += lines * left[r];
          }
        }
      }
      if (KEEPS_CHAINS_SHORT)
        UNROLL for (int r = 0; r < HEIGHT; r++)
          UNROLL for (int c = 0; c < VECTORS; c++) out[r * VECTORS + c] += tile[r][c], tile[r][c] = Vector{};
    }
    if (!KEEPS_CHAINS_SHORT)
      UNROLL for (int r = 0; r < HEIGHT; r++)
        UNROLL for (int c = 0; c < VECTORS; c++) out[r * VECTORS + c] = tile[r][c];
  }

  static INLINE void add(const Word* __restrict sums, const float* __restrict left_units,
                         const float* __restrict right_units, Total* __restrict totals) {
    for (int r = 0; r < HEIGHT; r++)
      for (int c = 0; c < WIDTH; c++)
        if constexpr (IS_INTEGER)
          totals[r * WIDTH + c] += Total(int32_t(sums[r * WIDTH + c])) * right_units[c] * left_units[r];
        else
          totals[r * WIDTH + c] += sums[r * WIDTH + c];
  }

  // Calls visit(row, column, totals) for each tile in a chunk of a block's columns, but for those above the diagonal.
  template <class Visit>
  INLINE void for_each_tile(Range rows, Range columns, Range chunk, Visit visit) {
    Total* totals = totals_.data() + (chunk.begin - columns.begin) * height_;
    for (Index row = rows.begin; row < rows.end; row += HEIGHT)
      for (Index column = chunk.begin; column < chunk.end; column += WIDTH)
        if (!job_.is_symmetric || column < row + HEIGHT) visit(row, column, totals), totals += HEIGHT * WIDTH;
  }

  void add_panel(Range rows, Range columns, Range depth, Range next_depth) {
    for (Index top = rows.begin; top < rows.end; top += CHUNK) {
      const Index place = top - rows.begin;
      lay_out(job_.left, rows.from(top, CHUNK), depth, left_.words.data() + place * PANEL_WORDS, left_.units.data() + place);
    }
    const bool is_diagonal = job_.is_symmetric && rows.begin == columns.begin;
    constexpr bool MAY_BE_SHORT = !IS_INTEGER && std::is_same_v<Total, double>;
    const auto kernel = job_.format == SHORT_SUMS ? multiply<MAY_BE_SHORT> : multiply<false>;
    const Index words = IS_INTEGER ? (depth.size() + 1) / 2 : depth.size();
    for (Index start = columns.begin; start < columns.end; start += CHUNK) {
      const Range chunk = columns.from(start, CHUNK);
      Panel& right = is_diagonal ? left_ : right_;
      const Index first = is_diagonal ? columns.begin : start;  // the line with which `right` begins
      if (!is_diagonal) lay_out(job_.right, chunk, depth, right.words.data(), right.units.data());
      const bool is_last = chunk.end == columns.end;
      const Range next = is_diagonal ? chunk : columns.from(is_last ? columns.begin : chunk.end, CHUNK);
      const Index tiles = (rows.end - (is_diagonal ? start : rows.begin)) / HEIGHT * (CHUNK / WIDTH) + 1;
      Lookahead lookahead(Region(job_.right, next, is_diagonal || is_last ? next_depth : depth), tiles * PANEL_WORDS / RUN);
      for_each_tile(rows, columns, chunk, [&](Index row, Index column, Total* totals) INLINE_LAMBDA {
        const Index down = row - rows.begin, across = column - first;
        alignas(64) Word sums[HEIGHT * WIDTH];
        kernel(left_.words.data() + down / WIDTH * STRIP + down % WIDTH, right.words.data() + across * PANEL_WORDS,
               words, sums, totals, lookahead);
        add(sums, left_.units.data() + down, right.units.data() + across, totals);
      });
    }
  }

  // Moves a block's totals to the result, and leaves zeros for the next block.
  template <class Out>
  void write(Range rows, Range columns, Out* out) {
    const Index down = job_.row_stride, across = job_.column_stride;
    const bool accumulates = job_.accumulates;
    for (Index start = columns.begin; start < columns.end; start += CHUNK)
      for_each_tile(rows, columns, columns.from(start, CHUNK), [&](Index row, Index column, Total* totals) {
        for (Index i = row; i < std::min(row + HEIGHT, rows.end); i++) {
          const Index end = std::min(column + WIDTH, job_.is_symmetric ? std::min(i + 1, columns.end) : columns.end);
          const Total* from = totals + (i - row) * WIDTH;
          Out* to = out + i * down;
          for (Index j = column; j < end; j++) to[j * across] = from[j - column] + (accumulates ? to[j * across] : 0);
        }
        if (job_.is_symmetric)
          for (Index j = column; j < std::min(column + WIDTH, columns.end); j++)
            for (Index i = std::max(row, j + 1); i < std::min(row + HEIGHT, rows.end); i++)
              out[j * down + i * across] = out[i * down + j * across];
        std::fill_n(totals, HEIGHT * WIDTH, Total(0));
      });
  }

  void compute(Range rows, Range columns, Index part) {
    const Range depth = share(job_.left.depth(), part, job_.parts, DEPTH);
    for (Index start = depth.begin; start < depth.end; start += DEPTH)
      add_panel(rows, columns, depth.from(start, DEPTH), depth.from(start + DEPTH, DEPTH));
    const Index offset = part * job_.left.lines() * job_.right.lines();
    if (job_.out_stored == FLOAT64) return write(rows, columns, static_cast<double*>(job_.out) + offset);
    write(rows, columns, static_cast<float*>(job_.out) + offset);
  }

  explicit Blocks(const Blocked& job) : job_(job) {}

 public:
  static void run(const Blocked& job, int threads) {
    const Range rows{0, job.left.lines()}, columns{0, job.right.lines()};
    std::vector<std::pair<Range, Range>> blocks;  // the diagonal ones are half the work, so they go last
    for (bool is_diagonal : {false, true})
      for (Index top = 0; top < rows.end; top += job.height)
        for (Index start = 0; start < (job.is_symmetric ? top + 1 : columns.end); start += job.width)
          if (is_diagonal == (job.is_symmetric && start == top))
            blocks.emplace_back(rows.from(top, job.height), columns.from(start, job.width));
    const Index tasks = blocks.size() * job.parts;
    std::atomic<Index> taken{0};
    for_each_part(std::min<Index>(threads, tasks), [&](int) {
      Blocks worker(job);
      for (Index task; (task = taken++) < tasks;)
        worker.compute(blocks[task / job.parts].first, blocks[task / job.parts].second, task % job.parts);
    });
  }
};
