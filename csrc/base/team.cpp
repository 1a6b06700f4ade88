#include "base/team.h"

#include <utility>

namespace sdot {

using namespace std::chrono_literals;

struct Team::Job {
  // Each member starts on the same stretch of tasks every time, which its cache still holds.
  struct alignas(64) Stretch {
    std::atomic<int> next;
    int end;
  };

  Job(int tasks, int members, const std::function<void(int)>& body)
      : task(body), stretches(members), unfinished(tasks) {
    for (int k = 0; k < members; ++k) {
      stretches[k].next = static_cast<int>(1LL * tasks * k / members);
      stretches[k].end = static_cast<int>(1LL * tasks * (k + 1) / members);
    }
  }

  const std::function<void(int)>& task;
  std::vector<Stretch> stretches;
  std::atomic<int> unfinished;
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
};

Team::Team(int threads, std::function<bool()> stop_requested)
    : threads_(std::max(threads, 1)), stop_requested_(std::move(stop_requested)) {}

Team::~Team() {
  {
    std::lock_guard lock(mutex_);
    job_ = nullptr;
    ++jobs_posted_;
  }
  posted_.notify_all();
  for (auto& worker : workers_) worker.join();
}

bool Team::stopping() {
  if (parent_) return parent_->stopping();
  if (stop_requested_ && !stopped_ && std::this_thread::get_id() == owner_ &&
      Clock::now() - last_poll_ > 100ms) {
    stopped_ = stop_requested_();
    last_poll_ = Clock::now();
  }
  return stopped_;
}

void Team::check() {
  if (stopping()) throw Interrupted();
}

void Team::run(int tasks, const std::function<void(int)>& task) {
  check();
  const int members = std::min(threads_, tasks);
  if (members <= 1) {
    for (int k = 0; k < tasks; ++k) {
      if (k % 16 == 15) check();
      task(k);
    }
    return;
  }
  const auto job = std::make_shared<Job>(tasks, members, task);
  {
    std::lock_guard lock(mutex_);
    job_ = job;
    ++jobs_posted_;
  }
  posted_.notify_all();
  for (int member = static_cast<int>(workers_.size()) + 1; member < members; ++member) {
    try {
      workers_.emplace_back([this, member] { serve(member); });
    } catch (const std::system_error&) {  // out of threads: those we have take over the tasks
      threads_ = member;
      break;
    }
  }
  work_on(*job, 0);
  for (const auto start = Clock::now(); job->unfinished > 0; stopping()) {
    if (Clock::now() - start > 5ms) std::this_thread::sleep_for(100us);
    std::this_thread::yield();
  }
  if (job->failed) std::rethrow_exception(std::exchange(job->failure, nullptr));
}

void Team::work_on(Job& job, int member) {
  const int members = static_cast<int>(job.stretches.size());
  int finished = 0;
  for (int turn = 0; turn < members; ++turn) {
    auto& stretch = job.stretches[(member + turn) % members];
    for (int k; (k = stretch.next++) < stretch.end; ++finished) {
      try {
        if (finished % 16 == 15) check();
        if (!job.failed) job.task(k);
      } catch (...) {
        if (!job.failed.exchange(true)) job.failure = std::current_exception();
      }
    }
  }
  job.unfinished -= finished;
}

void Team::serve(int member) {
  for (long seen = 0;;) {
    // Jobs follow each other within microseconds, sooner than a sleeping thread wakes.
    for (const auto start = Clock::now(); jobs_posted_ == seen && Clock::now() - start < 2ms;)
      std::this_thread::yield();
    std::unique_lock lock(mutex_);
    posted_.wait(lock, [&] { return jobs_posted_ != seen; });
    seen = jobs_posted_;
    const auto job = job_;
    lock.unlock();
    if (!job) return;
    work_on(*job, member);
  }
}

}  // namespace sdot
