// Registers a "cuda" or "mps" device with a CPU build of torch, for stand_in.py. Each operation
// on that device is reported to a listener, and then run by torch's CPU kernel.
#include <ATen/EmptyTensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/CUDAHooksInterface.h>
#include <ATen/detail/MPSHooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <torch/library.h>

#include <cstring>
#include <map>
#include <set>

using namespace at;

namespace {

DeviceType kind;
DeviceIndex devices;
thread_local DeviceIndex current = 0;
thread_local StreamId streams[2] = {};
bool (*listener)(const char* event, const char* name, const char* dtypes);

void report(const char* event, const std::string& name, const std::string& dtypes = "") {
  TORCH_CHECK(listener(event, name.c_str(), dtypes.c_str()),
              "CUDA error: operation not permitted when stream is capturing (", name, ")");
}

struct Guard : c10::impl::DeviceGuardImplInterface {
  DeviceType type() const override { return kind; }
  Device getDevice() const override { return {kind, current}; }
  void setDevice(Device d) const override { current = d.index(); }
  void uncheckedSetDevice(Device d) const noexcept override { current = d.index(); }
  Device exchangeDevice(Device d) const override {
    return {kind, std::exchange(current, d.index())};
  }
  DeviceIndex deviceCount() const noexcept override { return devices; }
  Device indexed(Device d) const { return d.has_index() ? d : getDevice(); }
  Stream with_id(Device d, StreamId id) const { return Stream(Stream::UNSAFE, indexed(d), id); }
  Stream getStream(Device d) const override { return with_id(d, streams[indexed(d).index()]); }
  Stream getDefaultStream(Device d) const override { return with_id(d, 0); }
  Stream getNewStream(Device d, int) const override {
    static StreamId made = 0;
    return with_id(d, ++made);
  }
  Stream exchangeStream(Stream s) const override {
    return with_id(s.device(), std::exchange(streams[s.device_index()], s.id()));
  }
  void record(void**, const Stream&, DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void synchronizeStream(const Stream&) const override {}
  void synchronizeDevice(DeviceIndex) const override {}
};

template <class Base>
struct Hooks : Base {
  void init() const override {}
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  DeviceIndex deviceCount() const override { return devices; }
  DeviceIndex getCurrentDevice() const override { return current; }
};

// Torch has made its hooks by now, and never makes them again.
template <class Base>
void replace(const Base& hooks) {
  static_assert(sizeof(Hooks<Base>) == sizeof(Base));
  new (const_cast<Base*>(&hooks)) Hooks<Base>;
}

struct Memory : Allocator {
  struct Block {
    DataPtr data;
    size_t size;
    void spoil() { size&& std::memset(data.get(), 0xff, size); }
  };
  DataPtr allocate(size_t size) override {
    auto* block = new Block{c10::GetCPUAllocator()->allocate(size), size};
    block->spoil();
    auto release = [](void* b) { static_cast<Block*>(b)->spoil(), delete static_cast<Block*>(b); };
    return {block->data.get(), block, release, Device(kind, current)};
  }
  void copy_data(void* to, const void* from, size_t n) const override { std::memcpy(to, from, n); }
} memory;

DispatchKeySet keys() {
  return DispatchKeySet(kind == kCUDA ? DispatchKey::CUDA : DispatchKey::MPS);
}

ScalarType allowed(ScalarType dtype) {
  TORCH_CHECK_TYPE(kind != kMPS || (dtype != kDouble && dtype != kComplexDouble),
                   "Cannot convert a MPS Tensor to float64 dtype as the MPS framework doesn't "
                   "support float64. Please use float32 instead.");
  return dtype;
}

Tensor new_empty(IntArrayRef size, std::optional<ScalarType> dtype, std::optional<Layout>,
                 std::optional<Device> device, std::optional<bool>,
                 std::optional<MemoryFormat> format) {
  c10::OptionalDeviceGuard on(device);
  return at::detail::empty_generic(size, &memory, keys(), allowed(dtype_or_default(dtype)), format);
}

Tensor new_strided(IntArrayRef size, IntArrayRef strides, std::optional<ScalarType> dtype,
                   std::optional<Layout>, std::optional<Device> device, std::optional<bool>) {
  c10::OptionalDeviceGuard on(device);
  return at::detail::empty_strided_generic(size, strides, &memory, keys(),
                                           allowed(dtype_or_default(dtype)));
}

Tensor laid_like(const Tensor& like, Storage storage, DispatchKeySet on) {
  auto result = at::detail::make_tensor<TensorImpl>(std::move(storage), on, like.dtype());
  auto* impl = result.unsafeGetTensorImpl();
  impl->set_sizes_and_strides(like.sizes(), like.strides(), like.storage_offset());
  impl->_set_neg(like.is_neg()), impl->_set_conj(like.is_conj());
  return result;
}

Tensor seen_from_host(const Tensor& t) {
  DataPtr data(const_cast<void*>(t.storage().data()), Device(kCPU));
  Storage storage({}, t.storage().nbytes(), std::move(data), c10::GetCPUAllocator(), true);
  return laid_like(t, std::move(storage), DispatchKeySet(DispatchKey::CPU));
}

Storage copied(const Storage& from) {
  Storage storage({}, from.nbytes(), &memory, true);
  if (from.nbytes()) std::memcpy(storage.mutable_data(), from.data(), from.nbytes());
  return storage;
}

template <class Change>
void change_tensors(IValue& value, const Change& change) {
  if (value.isTensor() && value.toTensor().defined()) {
    value = change(value.toTensor());
  } else if (value.isTensorList() || value.isOptionalTensorList()) {
    auto list = value.toList().copy();
    for (size_t n = 0; n < list.size(); ++n) {
      IValue part = list.get(n);
      change_tensors(part, change), list.set(n, part);
    }
    value = list;
  }
}

// Their CUDA kernels wait for the device, to learn a size or to check a result.
const std::set<std::string> kWaiting = {
    "_local_scalar_dense", "equal",      "nonzero",  "masked_select", "bincount",
    "repeat_interleave",   "_unique",    "_unique2", "unique_dim",    "unique_consecutive",
    "_linalg_eigh",        "_linalg_svd"};

void run_on_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& schema = op.schema();
  const DispatchKeySet cpu(DispatchKey::CPU);
  const std::string name = schema.name().substr(schema.name().find("::") + 2);
  const auto* alias = schema.returns().empty() ? nullptr : schema.returns()[0].alias_info();
  if ((alias && !alias->isWrite()) || name == "set_" || name == "resize_") {
    return op.redispatchBoxed(cpu, stack);  // these only change how memory is seen
  }

  const bool copies = name == "copy_", indexes = name == "index" || name == "_index_put_impl_";
  const size_t first = stack->size() - schema.arguments().size();
  const std::string full = name + "." + schema.overload_name();
  std::vector<std::pair<Tensor, Tensor>> written;
  std::optional<Device> device;
  const char* event = kWaiting.count(name) ? "read" : "launch";
  std::string dtypes;
  for (size_t n = 0; n < schema.arguments().size(); ++n) {
    IValue& value = (*stack)[first + n];
    const auto* own = schema.arguments()[n].alias_info();
    const bool writes = own && own->isWrite(), is_index = indexes && n == 1;
    TORCH_CHECK(!value.isGenerator(), "Expected a '", kind, "' device type for generator");
    if (value.isDevice()) device = value.toDevice(), value = Device(kCPU);
    change_tensors(value, [&](const Tensor& t) -> Tensor {
      if (t.is_cpu()) {
        TORCH_CHECK(copies || is_index || (t.dim() == 0 && !writes),
                    "Expected all tensors to be on the same device, but ", full, " has ",
                    schema.arguments()[n].name(), " on cpu");
        if (copies) event = writes ? "read" : "upload";
        if (is_index) report("upload", full);
        return t;
      }
      TORCH_CHECK(copies || !device || device == t.device(),
                  "Expected all tensors to be on the same device, but ", full, " has ", *device,
                  " and ", t.device());
      if (is_index && t.scalar_type() == kBool) report("read", full);
      device = t.device(), dtypes += std::string(toString(t.scalar_type())) + " ";
      Tensor host = seen_from_host(t);
      if (writes) written.emplace_back(t, host);
      return host;
    });
  }
  report(event, full, dtypes);

  c10::OptionalDeviceGuard on(device);
  c10::impl::ExcludeDispatchKeyGuard below(c10::autograd_dispatch_keyset_with_ADInplaceOrView |
                                           c10::autocast_dispatch_keyset);
  op.redispatchBoxed(cpu, stack);
  for (const auto& [t, host] : written) {  // it may have resized them
    auto* impl = t.unsafeGetTensorImpl();
    if (host.storage().data() != t.storage().data())
      impl->set_storage_keep_dtype(copied(host.storage()));
    if (host.sizes() != t.sizes() || host.strides() != t.strides()) {
      impl->set_sizes_and_strides(host.sizes(), host.strides(), host.storage_offset());
    }
  }
  for (size_t n = first; n < stack->size(); ++n) {
    change_tensors((*stack)[n], [&](const Tensor& result) -> Tensor {
      for (const auto& [t, host] : written) {
        if (host.is_same(result)) return t;
      }
      if (copies) return result;
      allowed(result.scalar_type());
      return laid_like(result, copied(result.storage()), keys());
    });
  }
}

}  // namespace

extern "C" {

void install(bool is_cuda, decltype(listener) listen) {
  kind = is_cuda ? kCUDA : kMPS, devices = is_cuda ? 2 : 1, listener = listen;
  is_cuda ? replace(at::detail::getCUDAHooks()) : replace(at::detail::getMPSHooks());
  c10::impl::registerDeviceGuard(kind, new Guard);
  c10::SetAllocator(kind, &memory);
  const auto key = is_cuda ? DispatchKey::CUDA : DispatchKey::MPS;
  auto on_host = [] { return torch::CppFunction::makeFromBoxedFunction<&run_on_host>(); };
  (new torch::Library(torch::Library::IMPL, "_", key, __FILE__, __LINE__))->fallback(on_host());
  auto* aten = new torch::Library(torch::Library::IMPL, "aten", key, __FILE__, __LINE__);
  aten->impl("empty.memory_format", &new_empty).impl("empty_strided", &new_strided);
  aten->impl("copy_", on_host());
}

int exchange_device(int index) { return index < 0 ? current : std::exchange(current, index); }

int current_stream(int index) { return streams[index]; }
}
