// Threads. With OpenMP they are torch's own pool, whose idle threads would otherwise spin on the cores.

#pragma once

#include <atomic>
#include <new>
#include <system_error>
#include <thread>
#include <vector>

#ifdef _OPENMP
#include <omp.h>
#endif

// Threads meet here every few tens of microseconds, so they spin. They give way if a core is shared.
class Barrier {
 public:
  void wait(long members) {
    const long round = round_.load(std::memory_order_acquire);
    if (arrived_.fetch_add(1, std::memory_order_acq_rel) + 1 == members) {
      arrived_.store(0, std::memory_order_relaxed);
      return round_.store(round + 1, std::memory_order_release);
    }
    for (int spins = 0; round_.load(std::memory_order_acquire) == round; spins += spins < 20000)
      if (spins == 20000) std::this_thread::yield();
  }

 private:
  alignas(64) std::atomic<long> arrived_{0};
  alignas(64) std::atomic<long> round_{0};
};

// Calls work(member, size) on each member of a team, which may be smaller than `wanted`. `work` must not throw.
template <class Work>
void run_team(int wanted, Work work) {
#ifdef _OPENMP
#pragma omp parallel num_threads(wanted)
  work(omp_get_thread_num(), omp_get_num_threads());
#else
  std::atomic<int> size{0};
  std::vector<std::thread> others;
  others.reserve(wanted);
  try {
    for (int member = 1; member < wanted; member++)
      others.emplace_back([&, member] {
        while (!size.load()) std::this_thread::yield();
        work(member, size.load());
      });
  } catch (const std::system_error&) {  // the system has no more threads: go on with these
  }
  size.store(static_cast<int>(others.size()) + 1);
  work(0, size.load());
  for (std::thread& other : others) other.join();
#endif
}

// Calls work(part) for each part. The answer does not depend on the size of the team.
template <class Work>
void for_each_part(int parts, Work work) {
  std::atomic<bool> is_out_of_memory{false};
  run_team(parts, [&](int member, int size) {
    try {
      for (int part = member; part < parts; part += size) work(part);
    } catch (const std::bad_alloc&) {
      is_out_of_memory.store(true);
    }
  });
  if (is_out_of_memory.load()) throw std::bad_alloc();
}
