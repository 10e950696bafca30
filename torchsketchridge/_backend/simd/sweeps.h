// One sweep of block coordinate descent on the dual, and the Gram matrices of its blocks. `_solvers/sweeps/sweep.py` has the
// method. These only propose an answer, so their sums need not be short. Compiled once for each instruction set.

template <class Real>
struct Sweeps : Tiles<Real> {
  using T = Tiles<Real>;
  using T::at, T::LANES, T::PITCH, T::STRIP;
  using typename T::Tile, typename T::Vector;

  static INLINE Range rows_of(const Sweep& job, Index block) {
    return {block * job.height, std::min((block + 1) * job.height, job.matrix.rows)};
  }

  static INLINE Range tile_at(Index row, Range rows) { return {row, std::min(row + TILE_ROWS, rows.end)}; }

  // out (blocks, height, height) = each block's scaled rows times themselves, on and under the diagonal's tiles.
  static void grams(const Sweep& job, Range blocks) {
    const Matrix& matrix = job.matrix;
    const Index height = job.height;
    const Real* scales = static_cast<const Real*>(job.squared_scales);
    Buffer<Real> lanes(height * height * LANES);
    Tile tile, scaled;
    for (Index block = blocks.begin; block < blocks.end; block++) {
      const Range rows = rows_of(job, block);
      for (Index left = 0; left < matrix.columns; left += STRIP) {
        const Range columns{left, std::min(left + STRIP, matrix.columns)};
        for (Index other = rows.begin; other < rows.end; other += TILE_ROWS) {
          scaled.open(matrix, tile_at(other, rows), columns);
          scaled.width = columns.end - columns.begin;  // the scales have no padding
          scaled.make_copy(scaled.zeros, scales ? scales + left : nullptr);
          for (Index row = other; row < rows.end; row += TILE_ROWS) {
            tile.open(matrix, tile_at(row, rows), columns);
            tile.look_ahead(matrix, row, std::min(left + 2 * STRIP, matrix.columns - 1));
            const Index pair = (row - rows.begin) * height + (other - rows.begin) * TILE_ROWS;
            T::dots(tile, scaled.copy, TILE_ROWS, lanes.data() + pair * LANES);
          }
        }
      }
      for (Index i = 0; i < rows.end - rows.begin; i++)
        for (Index j = 0; j <= i; j++) {
          const Index pair = i / TILE_ROWS * TILE_ROWS * height + j / TILE_ROWS * TILE_ROWS * TILE_ROWS;
          const double sum = T::total(lanes.data() + (pair + i % TILE_ROWS * TILE_ROWS + j % TILE_ROWS) * LANES);
          job.inverses[(block * height + i) * height + j] = job.inverses[(block * height + j) * height + i] = sum;
        }
      std::fill(lanes.data(), lanes.data() + height * height * LANES, Real(0));
    }
  }

  // From `residual` (rows, k), which holds the rows' products with coef: the step, and its effect on the low-rank state.
  // Every thread does this alike, so that one barrier serves a block. Only one `records`.
  static INLINE void step(const Sweep& job, Index block, double* __restrict residual, double* __restrict change,
                          double* __restrict state, bool records) {
    const Range rows = rows_of(job, block);
    const Index k = job.targets, size = rows.end - rows.begin;
    for (Index i = 0; i < size; i++) {
      const Index row = rows.begin + i;
      double* own = residual + i * k;
      for (Index t = 0; t < k; t++) own[t] = job.right[row * k + t] - job.roots[row] * own[t];
      for (Index m = 0; m < job.rank; m++)
        for (Index t = 0; t < k; t++) own[t] -= job.left_factor[row * job.rank + m] * state[m * k + t];
    }
    std::fill(change, change + job.height * k, 0.0);
    for (Index i = 0; i < size; i++) {
      const Index row = rows.begin + i;
      double* own = change + i * k;
      for (Index j = 0; j < size; j++)
        for (Index t = 0; t < k; t++) own[t] += job.inverses[row * job.height + j] * residual[j * k + t];
      for (Index m = 0; m < job.rank; m++)
        for (Index t = 0; t < k; t++) state[m * k + t] += job.right_factor[row * job.rank + m] * own[t];
    }
    if (!records) return;
    std::copy(change, change + size * k, job.change + rows.begin * k);
    std::copy(residual, residual + size * k, job.seen + rows.begin * k);
  }

  // What one thread needs. It is made before the team starts, since nothing may throw between barriers.
  struct Member {
    Buffer<Real> coef, scales, lanes, weights;
    Buffer<double> residual, change, state;
    Member(const Sweep& job, Index strips)
        : coef(strips * job.targets * PITCH), scales(strips * STRIP), lanes(job.height * job.targets * LANES),
          weights(job.height * job.targets), residual(job.height * job.targets), change(job.height * job.targets),
          state(job.rank * job.targets) {}
  };

  // Calls move(own, caller's, width) for each target's part of each strip.
  template <class Move>
  static INLINE void for_each_piece(const Sweep& job, Range columns, Real* own, Move move) {
    for (Index left = columns.begin; left < columns.end; left += STRIP)
      for (Index t = 0; t < job.targets; t++, own += PITCH)
        move(own, static_cast<Real*>(job.coef) + t * job.matrix.columns + left, std::min<Index>(STRIP, columns.end - left));
  }

  // The new block comes from memory, and the last one from cache. Each pass prefetches every other row of both, so that
  // memory is busy all the time.
  static INLINE void look_ahead(Tile& tile, const Matrix& matrix, Index own, Index other, Index own_column,
                                Index other_column) {
    for (Index r = 0; r < TILE_ROWS; r += 2) {
      const Index bytes = ITEM_BYTES[matrix.stored], top = matrix.rows - 1;
      tile.ahead[r] = matrix.row(std::min(own + r, top)) + own_column * bytes;
      tile.ahead[r + 1] = matrix.row(std::min(other + r + 1, top)) + other_column * bytes;
    }
  }

  // A thread owns some columns. One block's update and the next one's products share a pass over its part of coef.
  static void dense(const Sweep& job, Range columns, Member& own, Index member, Index members, double* sums,
                    Barrier& barrier) {
    const Matrix& matrix = job.matrix;
    const Index k = job.targets, entries = job.height * k, slot = (entries + 7) / 8 * 8;
    const Real* scales = static_cast<const Real*>(job.squared_scales);
    if (scales) std::copy(scales + columns.begin, scales + columns.end, own.scales.data());
    std::copy(job.state, job.state + job.rank * k, own.state.data());
    for_each_piece(job, columns, own.coef.data(), [](Real* to, Real* from, Index size) { std::copy_n(from, size, to); });
    Tile tile;
    Range last{0, 0};
    for (Index turn = 0; turn <= job.blocks; turn++) {
      const Range next = turn < job.blocks ? rows_of(job, job.order[turn]) : Range{0, 0};
      Real* coef = own.coef.data();
      for (Index left = columns.begin; left < columns.end; left += STRIP, coef += k * PITCH) {
        const Range strip{left, std::min(left + STRIP, columns.end)};
        const Index ahead = std::min(left + STRIP, matrix.columns - 1), further = std::min(left + 2 * STRIP, matrix.columns - 1);
        for (Index row = last.begin; row < last.end; row += TILE_ROWS) {
          tile.open(matrix, tile_at(row, last), strip);
          look_ahead(tile, matrix, row, row - last.begin + next.begin, ahead, further);
          const Real* scale = scales ? own.scales.data() + (left - columns.begin) : nullptr;
          T::update(tile, own.weights.data() + (row - last.begin) * k, k, scale, coef);
        }
        for (Index row = next.begin; row < next.end; row += TILE_ROWS) {
          tile.open(matrix, tile_at(row, next), strip);
          look_ahead(tile, matrix, row, row - next.begin + last.begin, further, ahead);
          T::dots(tile, coef, k, own.lanes.data() + (row - next.begin) * k * LANES);
        }
      }
      if (turn == job.blocks) break;
      double* all = sums + turn % 2 * members * slot;  // two sets, so that a fast thread overwrites nothing in use
      for (Index entry = 0; entry < entries; entry++) all[member * slot + entry] = T::total(own.lanes.data() + entry * LANES);
      std::fill(own.lanes.data(), own.lanes.data() + entries * LANES, Real(0));
      barrier.wait(members);
      double* residual = own.residual.data();
      std::copy_n(all, entries, residual);
      for (Index other = 1; other < members; other++)
        for (Index entry = 0; entry < entries; entry++) residual[entry] += all[other * slot + entry];
      step(job, job.order[turn], residual, own.change.data(), own.state.data(), member == 0);
      for (Index i = 0; i < job.height; i++) {
        const double root = next.begin + i < next.end ? job.roots[next.begin + i] : 0;
        for (Index t = 0; t < k; t++)
          own.weights.data()[(i / TILE_ROWS * k + t) * TILE_ROWS + i % TILE_ROWS] = root * own.change.data()[i * k + t];
      }
      last = next;
    }
    for_each_piece(job, columns, own.coef.data(), [](Real* from, Real* to, Index size) { std::copy_n(from, size, to); });
  }

  static void run(const Sweep& job, int threads) {
    if (!job.order) return for_each_part(threads, [&](int part) { grams(job, share(job.blocks, part, threads, 1)); });
    const Index columns = job.matrix.columns;
    Buffer<double> sums(2 * threads * (job.height * job.targets + 8));
    Barrier barrier;
    std::atomic<bool> is_out_of_memory{false};
    run_team(threads, [&](int member, int members) {
      const Range own = share(columns, member, members, 64);
      std::optional<Member> buffers;
      try {
        buffers.emplace(job, (own.end - own.begin + STRIP - 1) / STRIP);
      } catch (const std::bad_alloc&) {
        is_out_of_memory.store(true);
      }
      barrier.wait(members);
      if (!is_out_of_memory.load()) dense(job, own, *buffers, member, members, sums.data(), barrier);
    });
    if (is_out_of_memory.load()) throw std::bad_alloc();
  }
};

// Sparse rows, one at a time. The targets go in groups of WIDTH, whose values for a column lie side by side. Groups
// share nothing, so threads never meet.
template <class Real, int WIDTH>
struct SparseSweeps {
  typedef Real Group __attribute__((vector_size(WIDTH * sizeof(Real)), aligned(1), may_alias));

  template <class Item>
  static void sweep(const SparseSweep& job, Index group) {
    const Index k = job.targets, first = group * WIDTH, count = std::min<Index>(WIDTH, k - first);
    Real* given = static_cast<Real*>(job.coef) + first * job.columns;
    Group* coef = static_cast<Group*>(job.scratch) + group * job.columns;
    for (Index left = 0; left < job.columns; left += 256)
      for (Index lane = 0; lane < WIDTH; lane++)
        for (Index column = left; column < std::min(left + 256, job.columns); column++)
          reinterpret_cast<Real*>(coef + column)[lane] = lane < count ? given[lane * job.columns + column] : 0;
    const Item* values = static_cast<const Item*>(job.values);
    const Real* scales = static_cast<const Real*>(job.squared_scales);
    std::vector<double> state(job.state, job.state + job.rank * k);
    for (Index turn = 0; turn < job.rows; turn++) {
      const Index row = job.order[turn], begin = job.starts[row], end = job.starts[row + 1];
      // The next row's part of coef is fetched while this one's is updated, and the row after that's entries before it.
      const Index next = job.order[std::min(turn + 1, job.rows - 1)], later = job.order[std::min(turn + 2, job.rows - 1)];
      for (Index entry = job.starts[later]; entry < job.starts[later + 1]; entry += 8)
        __builtin_prefetch(job.index + entry), __builtin_prefetch(values + entry);
      Group even = {}, odd = {}, weights = {};
      Index entry = begin;
      for (; entry + 1 < end; entry += 2) {
        even += coef[job.index[entry]] * Real(values[entry]);
        odd += coef[job.index[entry + 1]] * Real(values[entry + 1]);
      }
      if (entry < end) even += coef[job.index[entry]] * Real(values[entry]);
      even += odd;
      for (Index lane = 0, t = first; lane < count; lane++, t++) {
        double residual = job.right[row * k + t] - job.roots[row] * even[lane];
        for (Index m = 0; m < job.rank; m++) residual -= job.left_factor[row * job.rank + m] * state[m * k + t];
        const double change = job.inverses[row] * residual;
        for (Index m = 0; m < job.rank; m++) state[m * k + t] += job.right_factor[row * job.rank + m] * change;
        job.seen[row * k + t] = residual, job.change[row * k + t] = change;
        weights[lane] = job.roots[row] * change;
      }
      Index ahead = job.starts[next];
      for (entry = begin; entry < end; entry++) {
        const Index column = job.index[entry];
        if (ahead < job.starts[next + 1]) __builtin_prefetch(coef + job.index[ahead++]);
        coef[column] += weights * (scales ? Real(values[entry]) * scales[column] : Real(values[entry]));
      }
      while (ahead < job.starts[next + 1]) __builtin_prefetch(coef + job.index[ahead++]);
    }
    for (Index left = 0; left < job.columns; left += 256)
      for (Index lane = 0; lane < count; lane++)
        for (Index column = left; column < std::min(left + 256, job.columns); column++)
          given[lane * job.columns + column] = reinterpret_cast<Real*>(coef + column)[lane];
  }

  static void run(const SparseSweep& job, int threads) {
    const Index groups = (job.targets + WIDTH - 1) / WIDTH;
    const int parts = std::min<Index>(threads, groups);
    for_each_part(parts, [&](int part) {
      for (Index group = part; group < groups; group += parts)
        job.stored == FLOAT32 ? sweep<float>(job, group) : sweep<double>(job, group);
    });
  }
};
