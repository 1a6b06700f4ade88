#include "base/team.h"

#include <condition_variable>
#include <mutex>
#include <utility>

namespace sdot {

using namespace std::chrono_literals;

struct Team::Job {
  // Each member starts on the same stretch of tasks every time, which its cache still holds.
  struct alignas(64) Stretch {
    std::atomic<int> next;
    int end;
  };

  Job(Team& owner, int tasks, int members, const std::function<void(int)>& body)
      : team(owner), task(body), stretches(members), unfinished(tasks) {
    for (int k = 0; k < members; ++k) {
      stretches[k].next = static_cast<int>(1LL * tasks * k / members);
      stretches[k].end = static_cast<int>(1LL * tasks * (k + 1) / members);
    }
  }

  // These two live only while some task is unfinished.
  Team& team;
  const std::function<void(int)>& task;
  std::vector<Stretch> stretches;
  std::atomic<int> unfinished;
  std::atomic<bool> failed{false};
  std::exception_ptr failure;
};

// Where workers find jobs. They share it, so that the team need not wait for them to leave.
struct Team::Board {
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

Team::Team(int threads, std::function<bool()> stop_requested)
    : threads_(std::max(threads, 1)), stop_requested_(std::move(stop_requested)) {}

Team::~Team() {
  if (board_) board_->post(nullptr);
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
  const auto job = std::make_shared<Job>(*this, tasks, members, task);
  if (!board_) board_ = std::make_shared<Board>();
  board_->post(job);
  for (int member = board_->workers + 1; member < members; board_->workers = member++) {
    try {
      std::thread([board = board_, member] { serve(*board, member); }).detach();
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
        if (finished % 16 == 15) job.team.check();
        if (!job.failed) job.task(k);
      } catch (...) {
        if (!job.failed.exchange(true)) job.failure = std::current_exception();
      }
    }
  }
  job.unfinished -= finished;
}

void Team::serve(Board& board, int member) {
  for (long seen = 0;;) {
    // Jobs follow each other within microseconds, sooner than a sleeping thread wakes.
    for (const auto start = Clock::now(); board.jobs_posted == seen && Clock::now() - start < 2ms;)
      std::this_thread::yield();
    std::unique_lock lock(board.mutex);
    board.posted.wait(lock, [&] { return board.jobs_posted != seen; });
    seen = board.jobs_posted;
    const auto job = board.job;
    lock.unlock();
    if (!job) return;
    work_on(*job, member);
  }
}

}  // namespace sdot
