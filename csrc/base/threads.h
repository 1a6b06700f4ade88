// Starting a thread in a process that torch has set up, and that may be short of memory.
#pragma once

#include <cstddef>
#include <functional>

namespace sdot {

// Whether so many bytes could be mapped now.
bool has_room(std::size_t bytes);

// A thread's first exception allocates its thread-local data, and glibc ends the process if that
// fails. So each thread calls this before it does any work.
void prepare_to_throw();

// The thread is detached. Returns false if there is no room for it.
bool start_thread(std::function<void()> work);

}  // namespace sdot
