// Hands torch tensors to the kernels, through their Python methods, so that libtorch is not linked.
// The callers in this package allocate the outputs; contract.h checks types and shapes.
//
// Each job is prepared by a function of named tuples and keywords, in which specs stand for
// tensors. It takes from the tuples the fields that it has itself, and then the keywords, all of
// which it must have. The rest keep their defaults. It returns the prepared job and the specs that
// it took. That job is then called with a tensor for each of those specs, and reads only their
// addresses.
#include <nanobind/nanobind.h>
#include <nanobind/stl/string_view.h>

#include <atomic>
#include <chrono>
#include <string>
#include <thread>
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "contract.h"
#include "dispatch.h"

namespace nb = nanobind;
using namespace torchpersp;

namespace {

InstructionSet instruction_set;
ParallelFor parallel_for;
// Torch's objects and attribute names, kept for the life of the process.
nb::handle dtypes[int(Type::other)], count_threads, data_ptr_name, dtype_name, shape_name,
    strides_name, fields_name;

Array array(nb::handle spec) {
  Array result;
  if (spec.is_none()) return result;
  const nb::object dtype = spec.attr(dtype_name);
  const auto shape = nb::cast<nb::tuple>(spec.attr(shape_name));
  const auto stride = nb::cast<nb::tuple>(spec.attr(strides_name));
  if (shape.size() < 1 || shape.size() > 5) {
    throw nb::value_error("the kernels take from one to five dimensions");
  }
  for (int t = 0; t < int(Type::other); ++t) {
    if (dtype.is(dtypes[t])) result.type = Type(t);
  }
  result.rank = int(shape.size());
  for (int axis = 0; axis < result.rank; ++axis) {
    result.size[axis] = nb::cast<int64_t>(shape[axis]);
    result.stride[axis] = nb::cast<int64_t>(stride[axis]);
  }
  return result;
}

// Page faults in a fresh output, 4 KiB at a time, can take longer than computing it. NumPy gives
// the kernel the same advice for its own large arrays.
void ask_for_huge_pages([[maybe_unused]] const Array& dense) {
#if defined(MADV_HUGEPAGE)
  constexpr std::uintptr_t kPage = 2 << 20;
  std::uintptr_t bytes = size_of(dense.type);
  for (int axis = 0; axis < dense.rank; ++axis) bytes *= dense.size[axis];
  const auto start = reinterpret_cast<std::uintptr_t>(dense.data);
  const auto first = (start + kPage - 1) & ~(kPage - 1), end = (start + bytes) & ~(kPage - 1);
  if (bytes >= 2 * kPage) madvise(reinterpret_cast<void*>(first), end - first, MADV_HUGEPAGE);
#endif
}

void read(nb::handle value, Array& member) { member = array(value); }
void read(nb::handle value, Output& member) { member = Output{array(value)}; }
void read(nb::handle value, Extent& member) {
  member = {};
  const size_t count = value.is_none() ? 0 : nb::len(value);
  if (count > 3) throw nb::value_error("a size has at most three sides");
  for (size_t a = 0; a < count; ++a) member.side[a] = nb::cast<int64_t>(value[count - 1 - a]);
  if (count && *std::min_element(member.side, member.side + count) < 1) {
    throw nb::value_error("a size has no side of 0");
  }
}
template <class T>
void read(nb::handle value, T& member) {
  if constexpr (std::is_enum_v<T>) {
    if (!set_by_name(member, nb::cast<std::string_view>(value))) {
      throw nb::value_error("the kernels have no such option");
    }
  } else {
    member = nb::cast<T>(value);
  }
}

// Lets Python handle signals now and then, which only the calling thread can do. A handler's
// exception, such as Ctrl-C's, stays set.
class Signals : public Interruption {
 public:
  std::atomic<bool> raised{false};

  bool depends_on_me() override { return std::this_thread::get_id() == caller_; }
  bool is_wanted() override {
    if (!raised && depends_on_me() && Clock::now() > last_ + kInterval) {
      const nb::gil_scoped_acquire held;
      raised = PyErr_CheckSignals() != 0;
      last_ = Clock::now();
    }
    return raised;
  }

 private:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{100};
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point last_ = Clock::now();
};

template <class Member>
constexpr bool kIsArray = std::is_base_of_v<Array, std::decay_t<Member>>;

// Makes a job from its arguments, and appends its specs to `specs` in the order of its fields.
template <class Job>
Job job_from(const nb::args& tuples, const nb::kwargs& keywords, nb::list& specs) {
  // Python interns the names of fields and keywords, so one look-up finds a member's number.
  static const nb::handle numbers = [] {
    nb::dict found;
    Job().fields([&](const char* name, auto&) {
      const size_t number = found.size();
      found[nb::steal(PyUnicode_InternFromString(name))] = number;
    });
    return found.release();
  }();
  nb::handle values[sizeof(Job) / sizeof(int64_t)];  // This is more than the job has members.
  auto take = [&](nb::handle name, nb::handle value) {
    PyObject* number = PyDict_GetItem(numbers.ptr(), name.ptr());
    if (number) values[PyLong_AsLong(number)] = value;
    return number != nullptr;
  };
  for (nb::handle tuple : tuples) {
    const auto names = nb::borrow<nb::tuple>(nb::object(tuple.attr(fields_name)));
    for (size_t n = 0; n < names.size(); ++n) take(names[n], PyTuple_GetItem(tuple.ptr(), n));
  }
  for (auto [name, value] : keywords) {
    if (take(name, value)) continue;
    throw nb::type_error((std::string(Job::kName) + " has no " + nb::str(name).c_str()).c_str());
  }
  Job job;
  const nb::handle* value = values;
  job.fields([&](const char*, auto& member) {
    if (*value) read(*value, member);
    if constexpr (kIsArray<decltype(member)>) {
      if (member) specs.append(*value);
    }
    ++value;
  });
  return job;
}

template <class Job>
void run(Job job, const nb::args& tensors) {
  size_t next = 0;
  Contract contract(Job::kName);
  job.fields([&](const char* name, auto& member) {
    if constexpr (kIsArray<decltype(member)>) {
      if (!member) return;
      if (next == tensors.size()) throw nb::type_error("a job needs a tensor for each spec");
      const nb::object address = tensors[next++].attr(data_ptr_name)();
      member.data = reinterpret_cast<void*>(nb::cast<std::uintptr_t>(address));
      const bool is_empty = std::count(member.size, member.size + member.rank, 0);
      contract.need(member.data || is_empty, name, "has no memory");
      if constexpr (std::is_same_v<decltype(member), Output&>) ask_for_huge_pages(member);
    }
  });
  try {
    check(contract, job);
  } catch (const WrongType& error) {
    throw nb::type_error(error.what());
  }
  Signals signals;
  const Threads threads{parallel_for, nb::cast<int>(count_threads()), &signals};
  {
    const nb::gil_scoped_release released;
    run_on(instruction_set, job, threads);
  }
  if (signals.raised) throw nb::python_error();
}

template <class Job>
nb::tuple prepare(nb::args tuples, nb::kwargs keywords) {
  nb::list specs;
  const Job job = job_from<Job>(tuples, keywords, specs);
  return nb::make_tuple(nb::cpp_function([job](nb::args tensors) { run(job, tensors); }), specs);
}

}  // namespace

NB_MODULE(_kernels, m) {
  m.attr("version") = TORCHPERSP_VERSION;

  m.def("connect", [](nb::handle torch, std::uintptr_t torch_parallel_for) {
    int t = 0;
    for (const char* name : kTypeNames) dtypes[t++] = nb::getattr(torch, name).release();
    count_threads = nb::getattr(torch, "get_num_threads").release();
    data_ptr_name = PyUnicode_InternFromString("data_ptr");
    dtype_name = PyUnicode_InternFromString("dtype");
    shape_name = PyUnicode_InternFromString("shape");
    strides_name = PyUnicode_InternFromString("strides");
    fields_name = PyUnicode_InternFromString("_fields");
    parallel_for = reinterpret_cast<ParallelFor>(torch_parallel_for);
  });

  for (InstructionSet set : supported_sets()) instruction_set = set;
  m.def("instruction_set", [] { return kInstructionSetNames[int(instruction_set)]; });
  m.def("instruction_sets", [] {
    nb::list names;
    for (InstructionSet set : supported_sets()) names.append(kInstructionSetNames[int(set)]);
    return names;
  });
  m.def("use_instruction_set", [](std::string_view name) {
    for (InstructionSet set : supported_sets()) {
      if (name == kInstructionSetNames[int(set)]) return void(instruction_set = set);
    }
    throw nb::value_error("this processor lacks that instruction set");
  });

  nb::set_leak_warnings(false);  // Caches hold prepared jobs until the process ends.
  for_each_job([&](auto job) { m.def(job.kName, &prepare<decltype(job)>); });
}
