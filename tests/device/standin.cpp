// A second torch device (PrivateUse1) on host memory. Its kernels are the CPU's, its rules a GPU's.
//
// Every operation that has a CPU kernel is routed to `run`, which checks the rules, hands the kernel
// CPU tensors that share the arguments' memory, and labels the results as the device's again.
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <cstring>
#include <unordered_set>

using namespace at;
using c10::DispatchKey;
using c10::IValue;
using Names = std::unordered_set<std::string>;

namespace {

const Device DEVICE(kPrivateUse1, 0), HOST(kCPU);
constexpr size_t ALIGNMENT = 64;  // that of the CPU's allocator, which its kernels may assume

// The host must wait for these: it needs a value, a size or an error code.
const Names READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount",
                     "_unique2", "unique_dim", "unique_consecutive", "_linalg_eigh", "linalg_eig",
                     "_linalg_svd", "linalg_lstsq"};
const Names INDEXING = {"index", "index_put_", "_index_put_impl_"};
const Names PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"};
// These have no CPU kernel of their own, and would choose one by the device.
const Names CONVOLUTIONS = {"convolution", "_convolution", "convolution_backward"};
// CUDA refuses these under the deterministic flag, in at least one supported version of torch.
const Names NONDETERMINISTIC = {
    "kthvalue", "histc", "put_", "index_reduce", "grid_sampler_2d_backward",
    "grid_sampler_3d_backward", "reflection_pad1d_backward", "reflection_pad2d_backward",
    "reflection_pad3d_backward", "upsample_linear1d_backward", "upsample_bilinear2d_backward",
    "upsample_bicubic2d_backward", "upsample_trilinear3d_backward", "avg_pool3d_backward",
    "_adaptive_avg_pool2d_backward", "adaptive_max_pool2d_backward"};

bool has_float64 = true;
Names lacking;                          // operations to refuse, as "name" or "name.overload"
void (*report)(const char*) = nullptr;  // told of each transfer

void check_dtype(ScalarType dtype) {
  TORCH_CHECK_TYPE(has_float64 || (dtype != kDouble && dtype != kComplexDouble),
                   "the stand-in has no float64 in this mode");
}

// What torch asks of a backend.

struct DeviceAllocator : Allocator {
  DataPtr allocate(size_t bytes) override {
    size_t rounded = (bytes + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    void* data = bytes ? aligned_alloc(ALIGNMENT, rounded) : nullptr;
    TORCH_CHECK(data || !bytes, "the stand-in is out of memory");
    return {data, data, free, DEVICE};
  }
  DeleterFnPtr raw_deleter() const override { return free; }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    memcpy(to, from, bytes);
  }
} allocator;

struct Guard : c10::impl::NoOpDeviceGuardImpl<kPrivateUse1> {
  Device exchangeDevice(Device) const override { return DEVICE; }
  Device getDevice() const override { return DEVICE; }
  Stream getStream(Device) const noexcept override { return Stream(Stream::DEFAULT, DEVICE); }
  Stream getDefaultStream(Device device) const override { return getStream(device); }
  Stream exchangeStream(Stream) const noexcept override { return getStream(DEVICE); }
  void record(void**, const Stream&, const DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
  void synchronizeDevice(const DeviceIndex) const override {}
};
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

struct Hooks : PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
  Allocator* getPinnedMemoryAllocator() const override { return c10::GetCPUAllocator(); }
};

Tensor allocate(IntArrayRef size, std::optional<ScalarType> dtype, std::optional<Layout>,
                std::optional<Device>, std::optional<bool>, std::optional<MemoryFormat> format) {
  check_dtype(c10::dtype_or_default(dtype));
  return at::detail::empty_generic(size, &allocator, DispatchKeySet(DispatchKey::PrivateUse1),
                                   c10::dtype_or_default(dtype), format);
}

Tensor allocate_strided(IntArrayRef size, IntArrayRef stride, std::optional<ScalarType> dtype,
                        std::optional<Layout>, std::optional<Device>, std::optional<bool>) {
  check_dtype(c10::dtype_or_default(dtype));
  return at::detail::empty_strided_generic(size, stride, &allocator,
                                           DispatchKeySet(DispatchKey::PrivateUse1),
                                           c10::dtype_or_default(dtype));
}

// The same memory under another device's name.

DataPtr shared_data(const Storage& storage, Device device) {
  auto release = [](void* owner) { delete static_cast<Storage*>(owner); };
  return {storage.mutable_data(), new Storage(storage), release, device};
}

Storage alias(const Storage& storage, Device device) {
  return Storage(Storage::use_byte_size_t(), storage.nbytes(), shared_data(storage, device),
                 device.is_cpu() ? c10::GetCPUAllocator() : &allocator, /*resizable=*/true);
}

void copy_layout(const Tensor& to, const Tensor& from) {
  to.unsafeGetTensorImpl()->set_sizes_and_strides(from.sizes(), from.strides(),
                                                  from.storage_offset());
}

bool is_number(const Tensor& tensor) { return tensor.unsafeGetTensorImpl()->is_wrapped_number(); }

Tensor view_on(const Storage& storage, const Tensor& like) {
  auto key = storage.device().is_cpu() ? DispatchKey::CPU : DispatchKey::PrivateUse1;
  Tensor view =
      at::detail::make_tensor<TensorImpl>(Storage(storage), DispatchKeySet(key), like.dtype());
  copy_layout(view, like);
  view._set_conj(like.is_conj());
  view._set_neg(like.is_neg());
  if (is_number(like)) view.unsafeGetTensorImpl()->set_wrapped_number(true);
  return view;
}

// The tensors of one call, each beside its alias on the host.
class Aliases {
 public:
  Tensor to_host(const Tensor& tensor) {
    for (auto& [device, host] : tensors_)
      if (device.is_same(tensor)) return host;
    return tensors_.emplace_back(tensor, view_on(host_storage(tensor.storage()), tensor)).second;
  }

  // A kernel may have resized its outputs.
  void follow_resizes() {
    for (auto& [device, host] : storages_)
      if (device.data() != host.data()) {
        device.set_data_ptr_noswap(shared_data(host, DEVICE));
        device.set_nbytes(host.nbytes());
      }
    for (auto& [device, host] : tensors_)
      if (device.sizes() != host.sizes() || device.strides() != host.strides())
        copy_layout(device, host);
  }

  Tensor to_device(const Tensor& result) {
    for (auto& [device, host] : tensors_)
      if (host.is_same(result)) return device;
    check_dtype(result.scalar_type());
    if (result._is_zerotensor()) return to_device(result.new_zeros(result.sizes()));  // no storage
    for (auto& [device, host] : storages_)
      if (host.is_alias_of(result.storage())) return view_on(device, result);
    return view_on(alias(result.storage(), DEVICE), result);
  }

 private:
  Storage host_storage(const Storage& storage) {
    for (auto& [device, host] : storages_)
      if (device.is_alias_of(storage)) return host;
    return storages_.emplace_back(storage, alias(storage, HOST)).second;
  }

  std::vector<std::pair<Tensor, Tensor>> tensors_;
  std::vector<std::pair<Storage, Storage>> storages_;
};

template <typename Function>
void map_tensors(IValue& value, Function function) {
  if (value.isTensor()) {
    if (value.toTensor().defined()) value = function(value.toTensor());
  } else if (value.isTensorList()) {
    c10::List<Tensor> mapped;
    for (const Tensor& tensor : value.toTensorVector()) mapped.push_back(function(tensor));
    value = mapped;
  } else if (value.isOptionalTensorList()) {
    c10::List<std::optional<Tensor>> mapped;
    for (auto& tensor : value.toOptionalTensorVector())
      mapped.push_back(tensor && tensor->defined() ? function(*tensor) : tensor);
    value = mapped;
  }
}

// The rules.

bool uses_tf32(const std::string& name) {
  if (!PRODUCTS.count(name) && !CONVOLUTIONS.count(name)) return false;
  auto kind = PRODUCTS.count(name) ? Float32Op::MATMUL : Float32Op::CONV;
  return globalContext().float32Precision(Float32Backend::CUDA, kind) == Float32Precision::TF32;
}

// TF32 keeps 10 of the 23 bits of an operand's mantissa.
Tensor rounded_to_tf32(const Tensor& tensor) {
  if (tensor.scalar_type() != kFloat && tensor.scalar_type() != kComplexFloat) return tensor;
  constexpr uint32_t UNIT = 1 << 13;
  Tensor copy = tensor.clone();
  auto* bits = static_cast<uint32_t*>(copy.mutable_data_ptr());
  for (size_t i = 0; i < copy.nbytes() / sizeof(uint32_t); i++)
    bits[i] = (bits[i] + UNIT / 2) & ~(UNIT - 1);
  return copy;
}

bool is_nondeterministic(const std::string& name, const IValue* arguments, size_t results) {
  if (name == "cumsum" || name == "cumsum_")
    return !isIntegralType(arguments[0].toTensor().scalar_type(), /*includeBool=*/true);
  if (name == "median" || name == "nanmedian") return results == 2;  // with indices
  if (name == "bincount") return !arguments[1].isNone();             // with weights
  return NONDETERMINISTIC.count(name);
}

void check_copy(const Tensor& to, const Tensor& from, bool non_blocking) {
  if (to.is_cpu() == from.is_cpu()) return;
  if (to.is_cpu()) check_dtype(to.scalar_type());  // it would be converted on the device
  if (report) report(to.is_cpu() ? "read" : non_blocking ? "queued write" : "write");
}

// A tensor on the host may be an index, or a scalar that is only read.
void check_host_tensor(const std::string& name, const c10::Argument& formal, const Tensor& tensor) {
  if (INDEXING.count(name) && formal.name() == "indices") {
    if (report) report("write");
    return;
  }
  bool written = formal.alias_info() && formal.alias_info()->isWrite();
  TORCH_CHECK(tensor.dim() == 0 && !written, "Expected all tensors to be on the same device, but ",
              name, " got ", formal.name(), " on the CPU and others on the stand-in");
}

void run(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& formals = op.schema().arguments();
  const auto& returns = op.schema().returns();
  const std::string name = op.schema().name().substr(strlen("aten::"));
  const auto* returned = returns.empty() ? nullptr : returns[0].alias_info();
  const DispatchKeySet cpu(DispatchKey::CPU);
  if ((returned && !returned->isWrite()) || (name == "set_" && formals.size() > 1))
    return op.redispatchBoxed(cpu, stack);  // a view touches no data

  const auto& overload = op.schema().overload_name();
  TORCH_CHECK_NOT_IMPLEMENTED(!lacking.count(overload.empty() ? name : name + "." + overload),
                              "the stand-in has no kernel for ", name, " in this mode");

  c10::impl::ExcludeDispatchKeyGuard below_autograd(
      c10::autograd_dispatch_keyset_with_ADInplaceOrView | c10::autocast_dispatch_keyset);
  IValue* arguments = stack->data() + stack->size() - formals.size();
  const bool copies = name == "copy_", tf32 = uses_tf32(name);
  const bool to_host = copies && arguments[0].toTensor().is_cpu();
  if (copies) check_copy(arguments[0].toTensor(), arguments[1].toTensor(), arguments[2].toBool());
  if (report && READS.count(name)) report("read");
  if (globalContext().deterministicAlgorithms() &&
      is_nondeterministic(name, arguments, returns.size()))
    globalContext().alertNotDeterministic(name);

  Aliases aliases;
  for (size_t i = 0; i < formals.size(); i++) {
    const auto& formal = formals[i];
    IValue& value = arguments[i];
    TORCH_CHECK(!value.isGenerator(), "Expected a generator on the stand-in, found one on the CPU");
    if (value.isDevice()) value = HOST;
    if (value.isString() && name == "linalg_lstsq")
      TORCH_CHECK(value.toStringRef() == "gels", "lstsq has only the driver 'gels' on CUDA");
    map_tensors(value, [&](const Tensor& tensor) {
      if (tensor.is_cpu()) {
        if (!copies) check_host_tensor(name, formal, tensor);
        return tensor;
      }
      if (report && tensor.scalar_type() == kBool && formal.name() == "indices") report("read");
      // The `self` of a product such as addmm is the summand, which keeps its precision.
      bool summand = i == 0 && name.find("add") != std::string::npos;
      Tensor host = aliases.to_host(tensor);
      return tf32 && !summand && !formal.is_out() ? rounded_to_tf32(host) : host;
    });
  }
  op.redispatchBoxed(cpu, stack);
  aliases.follow_resizes();
  for (size_t i = stack->size() - returns.size(); i < stack->size() && !to_host; i++)
    map_tensors((*stack)[i], [&](const Tensor& result) { return aliases.to_device(result); });
}

}  // namespace

extern "C" void standin_set_float64(bool present) { has_float64 = present; }

extern "C" void standin_set_lacking(const char** names, int count) {
  lacking = Names(names, names + count);
}

extern "C" void standin_set_report(void (*callback)(const char*)) { report = callback; }

extern "C" void standin_start() {
  c10::SetAllocator(kPrivateUse1, &allocator);
  RegisterPrivateUse1HooksInterface(new Hooks);
  // Never freed, since its kernels must stay registered until the process ends.
  auto* library = new torch::Library(torch::Library::IMPL, "aten", DispatchKey::PrivateUse1,
                                     __FILE__, __LINE__);
  library->impl("empty.memory_format", allocate);
  library->impl("empty_strided", allocate_strided);
  auto& dispatcher = c10::Dispatcher::singleton();
  for (auto& id : dispatcher.getAllOpNames()) {
    auto op = dispatcher.findOp(id);
    if (!id.name.starts_with("aten::") || !op || !op->hasSchema() ||
        op->hasKernelForDispatchKey(DispatchKey::PrivateUse1))
      continue;
    const std::string name = id.name.substr(strlen("aten::"));
    const bool plain = id.overload_name.empty();
    if (op->hasKernelForDispatchKey(DispatchKey::CPU) ||
        (plain && (name == "copy_" || CONVOLUTIONS.count(name))))
      library->impl((plain ? id.name : id.name + "." + id.overload_name).c_str(),
                    torch::CppFunction::makeFromBoxedFunction<&run>());
  }
}
