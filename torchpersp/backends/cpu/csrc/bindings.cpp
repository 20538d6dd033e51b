// Hands torch tensors to the kernels, through their Python methods, so that libtorch is not linked.
// The callers in this package allocate the outputs and check the shapes; nothing is checked here.
#include <nanobind/nanobind.h>

#include <cstring>
#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "api.h"

namespace nb = nanobind;
using namespace torchpersp;

namespace {

const Kernels* kernels;
ParallelFor parallel_for;
// Torch's objects and attribute names, kept for the life of the process.
nb::handle dtypes[int(Type::other)], count_threads, data_ptr_name, dtype_name, shape_name,
    stride_name;

Array array(nb::handle tensor) {
  Array result;
  if (tensor.is_none()) return result;
  const nb::object dtype = tensor.attr(dtype_name);
  const auto shape = nb::borrow<nb::tuple>(nb::object(tensor.attr(shape_name)));
  const auto stride = nb::borrow<nb::tuple>(tensor.attr(stride_name)());
  if (shape.size() > 5) throw nb::value_error("the kernels take at most five dimensions");
  result.data = reinterpret_cast<void*>(nb::cast<std::uintptr_t>(tensor.attr(data_ptr_name)()));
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

// Faulting in a fresh output 4 KiB at a time can take longer than computing it. NumPy gives the
// same advice for its own large arrays.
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

// Reads the leading arguments into the given members of a job.
template <class... Arrays>
void read(const nb::args& args, Arrays&... members) {
  size_t n = 0;
  ((members = array(args[n++])), ...);
}

template <class Kernel, class Job>
auto run(Kernel kernel, const Job& job) {
  const Threads threads{parallel_for, nb::cast<int>(count_threads())};
  nb::gil_scoped_release release;
  return kernel(job, threads);
}

}  // namespace

NB_MODULE(_kernels, m) {
  m.attr("version") = TORCHPERSP_VERSION;

  m.def("connect", [](nb::handle torch, std::uintptr_t torch_parallel_for) {
    int t = 0;
    for (const char* name : {"uint8", "float16", "bfloat16", "float32", "float64"}) {
      dtypes[t++] = nb::getattr(torch, name).release();
    }
    count_threads = nb::getattr(torch, "get_num_threads").release();
    data_ptr_name = PyUnicode_InternFromString("data_ptr");
    dtype_name = PyUnicode_InternFromString("dtype");
    shape_name = PyUnicode_InternFromString("shape");
    stride_name = PyUnicode_InternFromString("stride");
    parallel_for = reinterpret_cast<ParallelFor>(torch_parallel_for);
  });

  for (auto set = supported_kernels(); *set; ++set) kernels = *set;
  m.def("instruction_set", [] { return kernels->instruction_set; });
  m.def("instruction_sets", [] {
    nb::list names;
    for (auto set = supported_kernels(); *set; ++set) names.append((*set)->instruction_set);
    return names;
  });
  m.def("use_instruction_set", [](const char* name) {
    for (auto set = supported_kernels(); *set; ++set) {
      if (!std::strcmp((*set)->instruction_set, name)) return void(kernels = *set);
    }
    throw nb::value_error("this processor lacks that instruction set");
  });

  m.def("solve", [](nb::args args) {
    SolveJob job;
    read(args, job.src, job.dst, job.valid, job.matrix);
    ask_for_huge_pages(job.matrix);
    run(kernels->solve, job);
  });
  m.def("solve_backward", [](nb::args args) {
    SolveJob job;
    read(args, job.src, job.dst, job.valid, job.grad, job.grad_src, job.grad_dst);
    ask_for_huge_pages(job.grad_src);
    ask_for_huge_pages(job.grad_dst);
    run(kernels->solve, job);
  });
  m.def("invert", [](nb::args args) {
    InvertJob job;
    read(args, job.matrix, job.valid, job.inverse);
    run(kernels->invert, job);
  });
  m.def("project", [](nb::args args) {
    ProjectJob job;
    read(args, job.matrix, job.points, job.src_origin, job.dst_origin, job.valid, job.out, job.mask,
         job.grad, job.grad_matrix, job.grad_points);
    ask_for_huge_pages(job.grad ? job.grad_points : job.out);
    run(kernels->project, job);
  });
  m.def("sample", [](int mode, int padding, bool clip, nb::tuple extent, int level, nb::args args) {
    SampleJob job;
    read(args, job.image, job.map, job.index, job.valid, job.fill, job.out, job.mask, job.grad,
         job.grad_map, job.grad_image);
    ask_for_huge_pages(job.grad ? job.grad_image : job.out);
    job.mode = Mode(mode);
    job.padding = Padding(padding);
    job.clip = clip;
    job.level = level;
    for (size_t a = 0; a < extent.size(); ++a) job.extent[a] = nb::cast<int64_t>(extent[a]);
    return run(kernels->sample, job);
  });
}
