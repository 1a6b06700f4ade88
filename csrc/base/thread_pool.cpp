#include "base/thread_pool.h"

#include <condition_variable>
#include <mutex>
#include <utility>

#include "base/threads.h"

namespace sdot {

using namespace std::chrono_literals;

namespace {

constexpr auto poll_interval = 100ms;  // for Ctrl-C; each poll takes Python's lock
constexpr int tasks_per_check = 16;
// Jobs follow each other within microseconds, sooner than a sleeping thread wakes. So a thread that
// waits spins for this long before it sleeps.
constexpr auto spin_time = 2ms;
constexpr auto late = 200us;  // for a task: several times as long as most take
// Starting threads, and putting those of torch to sleep, costs as much as they save on brief work.
// So that is only shared once it has taken longer than the patience plus some times its estimate.
constexpr auto brief = 2ms;
constexpr auto patience = 1500us;
constexpr int overrun = 3;

}  // namespace

struct ThreadPool::Job {
  // Each member starts on the same stretch of tasks every time, which its cache still holds.
  struct alignas(64) Share {
    std::atomic<int> next;
    int end;
  };

  Job(ThreadPool& owner, int begin, int end, int members, const std::function<void(int)>& body)
      : pool(owner), task(body), stretches(members), unfinished(end - begin) {
    for (int k = 0; k < members; ++k) {
      stretches[k].next = begin + static_cast<int>(1LL * (end - begin) * k / members);
      stretches[k].end = begin + static_cast<int>(1LL * (end - begin) * (k + 1) / members);
    }
  }

  void work(int member) {
    const int members = static_cast<int>(stretches.size());
    int finished = 0;
    for (int turn = 0; turn < members; ++turn) {
      auto& stretch = stretches[(member + turn) % members];
      for (int k; (k = stretch.next++) < stretch.end; ++finished) {
        try {
          if ((finished + 1) % tasks_per_check == 0) pool.check();
          if (!failed) task(k);
        } catch (...) {
          if (!failed.exchange(true)) failure = std::current_exception();
        }
      }
    }
    is_taken = true, unfinished -= finished;
  }

  // These two live only while some task is unfinished.
  ThreadPool& pool;
  const std::function<void(int)>& task;
  std::vector<Share> stretches;
  std::atomic<int> unfinished;
  std::atomic<bool> is_taken{false}, failed{false};
  std::exception_ptr failure;
};

// Where workers find jobs. They share it, so that the pool need not wait for them to leave.
struct ThreadPool::Crew {
  template <class Change>
  void announce(Change change) {
    {
      std::lock_guard lock(mutex);
      change(), ++news;
    }
    announced.notify_all();
  }

  void post(const std::shared_ptr<Job>& job) {
    announce([&] {
      const auto is_taken = [](const auto& earlier) { return earlier->is_taken.load(); };
      jobs.erase(std::remove_if(jobs.begin(), jobs.end(), is_taken), jobs.end());
      jobs.push_back(job);
    });
  }

  // For an idle thread: works until no job has a task left. Returns the news that it has seen.
  long help(int member) {
    for (std::unique_lock lock(mutex);; lock.lock()) {
      const auto is_open = [](const auto& job) { return !job->is_taken; };
      const auto found = std::find_if(jobs.begin(), jobs.end(), is_open);
      if (found == jobs.end()) return news;
      const std::shared_ptr<Job> job = *found;
      lock.unlock();
      --idle, job->work(member), ++idle;
    }
  }

  void serve(int member) {
    for (long seen = help(member); !is_closed; seen = help(member)) {  // closing is news too
      for (const auto start = Clock::now(); news == seen && Clock::now() - start < spin_time;)
        std::this_thread::yield();
      if (news != seen) continue;
      std::unique_lock lock(mutex);
      announced.wait(lock, [&] { return news != seen; });
    }
  }

  std::mutex mutex;
  std::condition_variable announced;
  std::vector<std::shared_ptr<Job>> jobs;
  std::atomic<long> news{0};
  std::atomic<int> idle{0};
  std::atomic<bool> is_closed{false};
};

ThreadPool::ThreadPool(int threads, std::function<bool()> stop_requested, double expected_seconds)
    : threads_(std::max(threads, 1)), stop_requested_(std::move(stop_requested)) {
  prepare_to_throw();
  const std::chrono::duration<double> expected(expected_seconds);
  if (expected < brief)
    shares_from_ += patience + std::chrono::duration_cast<Clock::duration>(overrun * expected);
}

ThreadPool::~ThreadPool() {
  if (crew_ && !parent_) crew_->announce([&] { crew_->is_closed = true; });
}

int ThreadPool::threads() const {
  if (simulated_threads) return simulated_threads;
  return parent_ && crew_ ? 1 + crew_->idle : threads_;
}

bool ThreadPool::has_help() const {
  if (parent_) return crew_ && crew_->idle > 0;
  return threads_ > 1 && (crew_ || Clock::now() >= shares_from_);
}

bool ThreadPool::stopping() {
  if (parent_) return parent_->stopping();
  if (stop_requested_ && !stopped_ && std::this_thread::get_id() == owner_ &&
      Clock::now() - last_poll_ > poll_interval) {
    stopped_ = stop_requested_();
    last_poll_ = Clock::now();
  }
  return stopped_;
}

void ThreadPool::check() {
  if (stopping()) throw Interrupted();
}

void ThreadPool::run(int tasks, const std::function<void(int)>& task, bool helps_others) {
  check();
  if (simulated_threads && (parent_ || Clock::now() >= shares_from_))
    return simulate(tasks, task, helps_others);
  for (int k = 0; k < tasks; ++k) {
    if (k + 1 < tasks && has_help()) return share(k, tasks, task, helps_others);
    if ((k + 1) % tasks_per_check == 0) check();
    task(k);
  }
}

void ThreadPool::for_items(int items, const std::function<void(int, ThreadPool&)>& item) {
  if (items == 1) return item(0, *this);
  std::atomic<int> next{0};
  const auto task = [&](int) {
    ThreadPool own(this);
    own.crew_ = crew_, own.threads_ = threads_;
    item(next++, own);
  };
  run(items, task, true);
}

void ThreadPool::share(int begin, int end, const std::function<void(int)>& task,
                       bool helps_others) {
  if (!crew_) {
    brief_spin_.emplace(), crew_ = std::make_shared<Crew>();
    // If there is no room for some threads, the others take over their tasks.
    for (int member = 1; member < threads_; ++member)
      if (++crew_->idle; !start_thread([crew = crew_, member] { crew->serve(member); }))
        --crew_->idle;
  }
  const auto job = std::make_shared<Job>(*this, begin, end, std::min(threads_, end - begin), task);
  crew_->post(job), job->work(0);
  crew_->idle += helps_others;
  long seen = 0;
  for (auto start = Clock::now(); job->unfinished > 0; stopping()) {
    if (helps_others && crew_->news != seen) seen = crew_->help(0), start = Clock::now();
    // A worker that is late may have lost its core to another process, and can then have this one.
    if (Clock::now() - start > late) std::this_thread::sleep_for(20us);
  }
  crew_->idle -= helps_others;
  if (job->failed) std::rethrow_exception(std::exchange(job->failure, nullptr));
}

// A loop takes its share of the total, or as long as its longest task. The slowest item is taken to
// come last, and then to get all threads.
void ThreadPool::simulate(int tasks, const std::function<void(int)>& task, bool are_items) {
  if (tasks == 1) return task(0);
  const double before = simulated_saving, in_loops = simulated_loops;
  double total = 0, longest = 0, its_saving = 0;
  for (int k = 0; k < tasks; ++k) {
    const auto start = Clock::now();
    simulated_saving = 0, task(k);
    const double seconds = std::chrono::duration<double>(Clock::now() - start).count();
    if (total += seconds; seconds > longest) longest = seconds, its_saving = simulated_saving;
  }
  simulated_loops = in_loops + total;
  simulated_saving = before + total -
                     (are_items ? (total - longest) / simulated_threads + longest - its_saving
                                : std::max(total / simulated_threads, longest));
}

}  // namespace sdot
