// Runs kernels without Python's global interpreter lock, and lets Ctrl-C stop them.
#pragma once
#include <nanobind/nanobind.h>

#include <chrono>
#include <exception>
#include <thread>

namespace fastjl {

namespace nb = nanobind;

inline thread_local PyThreadState* released_state;

// If the interpreter is shutting down, PyEval_RestoreThread ends a daemon thread by unwinding its stack. Unwinding
// through nanobind would abort the process, so such a thread sleeps until the process exits.
inline void take_gil(PyThreadState* state) {
  try {
    PyEval_RestoreThread(state);
  } catch (...) {
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

template <class F>
void without_gil(const F& work) {
  std::exception_ptr error;
  PyThreadState* const state = released_state = PyEval_SaveThread();
  try {
    work();
  } catch (...) {
    error = std::current_exception();
  }
  take_gil(state);
  if (error && PyErr_Occurred()) throw nb::python_error();  // from a signal handler
  if (error) std::rethrow_exception(error);
}

inline bool signal_raised() {
  take_gil(released_state);
  const bool raised = PyErr_CheckSignals() != 0;
  released_state = PyEval_SaveThread();
  return raised;
}

}  // namespace fastjl
