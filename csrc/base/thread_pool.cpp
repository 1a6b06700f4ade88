#include "base/thread_pool.h"

#include <condition_variable>
#include <mutex>
#include <system_error>
#include <utility>

namespace sdot {

using namespace std::chrono_literals;

namespace {

constexpr auto poll_interval = 100ms;  // for Ctrl-C; each poll takes Python's lock
constexpr int tasks_per_check = 16;
// Jobs follow each other within microseconds, sooner than a sleeping thread wakes. So a thread that
// waits spins for this long before it sleeps.
constexpr auto spin_time = 2ms;
constexpr auto late = 200us;  // for a task: several times as long as most take

}  // namespace

struct ThreadPool::Job {
  // Each member starts on the same stretch of tasks every time, which its cache still holds.
  struct alignas(64) Share {
    std::atomic<int> next;
    int end;
  };

  Job(ThreadPool& owner, int tasks, int members, const std::function<void(int)>& body)
      : pool(owner), task(body), stretches(members), unfinished(tasks) {
    for (int k = 0; k < members; ++k) {
      stretches[k].next = static_cast<int>(1LL * tasks * k / members);
      stretches[k].end = static_cast<int>(1LL * tasks * (k + 1) / members);
    }
  }

  // These two live only while some task is unfinished.
  ThreadPool& pool;
  const std::function<void(int)>& task;
  std::vector<Share> stretches;
  std::atomic<int> unfinished;
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
};

// Where workers find jobs. They share it, so that the pool need not wait for them to leave.
struct ThreadPool::Mailbox {
  void post(std::shared_ptr<Job> next) {
    {
      std::lock_guard lock(mutex);
      job.swap(next);
      ++jobs_posted;
    }
    posted.notify_all();
  }

  std::mutex mutex;
  std::condition_variable posted;
  std::shared_ptr<Job> job;  // null tells the workers to leave
  std::atomic<long> jobs_posted{0};
  int workers = 0;
};

ThreadPool::ThreadPool(int threads, std::function<bool()> stop_requested)
    : threads_(std::max(threads, 1)), stop_requested_(std::move(stop_requested)) {}

ThreadPool::~ThreadPool() {
  if (mailbox_) mailbox_->post(nullptr);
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

void ThreadPool::run(int tasks, const std::function<void(int)>& task) {
  check();
  const int members = std::min(threads_, tasks);
  if (members <= 1) {
    for (int k = 0; k < tasks; ++k) {
      if ((k + 1) % tasks_per_check == 0) check();
      task(k);
    }
    return;
  }
  const auto job = std::make_shared<Job>(*this, tasks, members, task);
  if (!mailbox_) mailbox_ = std::make_shared<Mailbox>();
  mailbox_->post(job);
  for (int member = mailbox_->workers + 1; member < members; mailbox_->workers = member++) {
    try {
      std::thread([mailbox = mailbox_, member] { serve(*mailbox, member); }).detach();
    } catch (const std::system_error&) {  // out of threads: those we have take over the tasks
      threads_ = member;
      break;
    }
  }
  work_on(*job, 0);
  for (const auto start = Clock::now(); job->unfinished > 0; stopping()) {
    // A worker that is late may have lost its core to another process, and can then have this one.
    if (Clock::now() - start > late) std::this_thread::sleep_for(20us);
  }
  if (job->failed) std::rethrow_exception(std::exchange(job->failure, nullptr));
}

void ThreadPool::work_on(Job& job, int member) {
  const int members = static_cast<int>(job.stretches.size());
  int finished = 0;
  for (int turn = 0; turn < members; ++turn) {
    auto& stretch = job.stretches[(member + turn) % members];
    for (int k; (k = stretch.next++) < stretch.end; ++finished) {
      try {
        if ((finished + 1) % tasks_per_check == 0) job.pool.check();
        if (!job.failed) job.task(k);
      } catch (...) {
        if (!job.failed.exchange(true)) job.failure = std::current_exception();
      }
    }
  }
  job.unfinished -= finished;
}

void ThreadPool::serve(Mailbox& mailbox, int member) {
  for (long seen = 0;;) {
    for (const auto start = Clock::now();
         mailbox.jobs_posted == seen && Clock::now() - start < spin_time;)
      std::this_thread::yield();
    std::unique_lock lock(mailbox.mutex);
    mailbox.posted.wait(lock, [&] { return mailbox.jobs_posted != seen; });
    seen = mailbox.jobs_posted;
    const auto job = mailbox.job;
    lock.unlock();
    if (!job) return;
    work_on(*job, member);
  }
}

}  // namespace sdot
