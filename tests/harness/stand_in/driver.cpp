// The entry points of libcuda.so.1 that numba-cuda and Hotfield use, and the controls that tests use.
#include <dlfcn.h>
#include <unistd.h>

#include <cstdlib>
#include <mutex>
#include <span>
#include <utility>

#include "machine.h"

struct Event {
    Stream *stream = nullptr;
    u64 place = 0;
};

struct Function {
    std::string name;
    const Kernel *kernel;
};

static std::recursive_mutex lock;
static Gpu *gpus = new Gpu[2]{{0}, {1}};  // These are never destroyed, since others may call as the process exits.
static auto &streams = *new std::set<Stream *>{};
static auto &pinned = *new std::map<u64, u64>{};
static auto &functions = *new std::map<std::string, Function *>{};
static auto &callers = *new std::set<int>{};
static thread_local auto &contexts = *new std::vector<Gpu *>{};

static int setting(const char *name, int otherwise) { return getenv(name) ? atoi(getenv(name)) : otherwise; }
static Gpu *current() { return contexts.empty() ? nullptr : contexts.back(); }

#define ENTER std::lock_guard<std::recursive_mutex> guard(lock); callers.insert(gettid());
#define IN_CONTEXT ENTER if (!current()) return complain(INVALID_CONTEXT, std::string(__func__) + " with no context"); \
    Gpu &gpu = *current(); if (gpu.error) return gpu.error;
#define ON_STREAM IN_CONTEXT \
    if (!streams.count(stream) || stream->gpu != &gpu) return complain(INVALID_HANDLE, std::string(__func__) + " on a foreign stream");
#define ON_DEVICE(gpu, address, bytes) if (!within((gpu).allocations, address, bytes)) \
    return complain(INVALID_VALUE, std::string(__func__) + " out of bounds, or on another GPU");

static int synchronize(Stream &stream, u64 place) {
    stream.gpu->counts.synchronizations++;
    stream.run_until(place);
    return stream.gpu->error;
}

static void finish(Gpu &gpu) {
    for (Stream *stream : streams)
        if (stream->gpu == &gpu) stream->run_until(stream->end());
}

static u64 allocate(std::map<u64, u64> &table, u64 bytes) {
    u64 address = (u64)memset(aligned_alloc(256, (bytes + 511) / 256 * 256), 0xA5, bytes);
    table[address] = address + bytes;
    return address;
}

static auto &lacking = *new std::vector<std::string>{};
[[gnu::noinline]] static int lacks(size_t number) { ENTER return complain(NOT_SUPPORTED, "the stand-in lacks " + lacking[number]); }
template <size_t number> static int stub() { return lacks(number); }
template <size_t... numbers> static auto stubs_for(std::index_sequence<numbers...>) { return std::array{stub<numbers>...}; }

extern "C" {

// The controls.

void stand_in_define(const char *name, const Kernel *kernel) { ENTER functions[name] = new Function{name, kernel}; }
Counts *stand_in_counts(int gpu) { return &gpus[gpu].counts; }
u64 stand_in_used(int gpu) { ENTER return gpus[gpu].used; }
void stand_in_set_memory(int gpu, u64 bytes) { gpus[gpu].memory = bytes; }
void stand_in_refuse(int gpu, u64 allocations) { gpus[gpu].refusals = allocations; }
void stand_in_set_error(int gpu, int error) { std::lock_guard guard(lock); finish(gpus[gpu]), gpus[gpu].error = error; }
void stand_in_trace(int is_on) { is_tracing = is_on; }
void stand_in_skip(int is_on) { skips_kernels = is_on; }
int stand_in_has_called(int thread) { std::lock_guard guard(lock); return callers.erase(thread); }

u64 stand_in_queued(int gpu) {
    ENTER u64 count = 0;
    for (Stream *stream : streams) count += stream->gpu == &gpus[gpu] ? stream->queued.size() : 0;
    return count;
}

const char *stand_in_complaint() {
    ENTER static std::string taken;
    return (taken = std::exchange(complaint, "")).c_str();
}

// Devices and contexts. A context's handle is its Gpu.

int cuInit(unsigned) { return setting("STAND_IN_INIT_ERROR", OK); }
int cuDriverGetVersion(int *version) { return *version = setting("STAND_IN_VERSION", 13050), OK; }
int cuDeviceGetCount(int *count) { return *count = 2, OK; }
int cuDeviceGet(int *device, int number) { return *device = number, OK; }
int cuDeviceGetName(char *name, int size, int) { return snprintf(name, size, "Stand-in GPU"), OK; }
int cuDeviceGetUuid(char *uuid, int device) { return memset(uuid, device + 1, 16), OK; }
int cuGetErrorName(int, const char **text) { return *text = "STAND_IN_ERROR", OK; }
int cuGetErrorString(int, const char **text) { return *text = "the stand-in driver failed", OK; }

int cuDeviceGetAttribute(int *value, int attribute, int) {
    int capability = setting("STAND_IN_CAPABILITY", 80), multiprocessors = 16, major = 75, minor = 76;
    *value = attribute == major ? capability / 10 : attribute == minor ? capability % 10 : attribute == multiprocessors;
    return OK;
}

int cuDevicePrimaryCtxRetain(Gpu **context, int device) { return *context = &gpus[device], OK; }
int cuDevicePrimaryCtxRelease(int) { return OK; }
int cuCtxGetCurrent(Gpu **context) { return *context = current(), OK; }
int cuCtxGetDevice(int *device) { return current() ? *device = current()->number, OK : INVALID_CONTEXT; }
int cuCtxPushCurrent(Gpu *context) { return contexts.push_back(context), OK; }
int cuCtxSynchronize() { IN_CONTEXT return gpu.counts.synchronizations++, finish(gpu), gpu.error; }

int cuCtxPopCurrent(Gpu **context) {
    if (context) *context = current();
    return current() ? contexts.pop_back(), OK : INVALID_CONTEXT;
}

int cuCtxSetCurrent(Gpu *context) { return cuCtxPopCurrent(nullptr), context ? cuCtxPushCurrent(context) : OK; }

// Memory. What is fresh holds rubbish.

int cuMemGetInfo(u64 *free, u64 *total) { IN_CONTEXT return *free = gpu.memory - gpu.used, *total = gpu.memory, OK; }

int cuMemAlloc(u64 *address, u64 bytes) {
    IN_CONTEXT gpu.counts.allocations++;
    if (gpu.refusals) return gpu.refusals--, OUT_OF_MEMORY;
    if (gpu.used + bytes > gpu.memory) return OUT_OF_MEMORY;
    return gpu.used += bytes, *address = allocate(gpu.allocations, bytes), OK;
}

int cuMemFree(u64 address) {
    ENTER for (Gpu &gpu : std::span(gpus, 2)) {
        if (!gpu.allocations.count(address)) continue;
        finish(gpu), gpu.counts.frees++, gpu.used -= gpu.allocations[address] - address, gpu.allocations.erase(address);
        return free((void *)address), gpu.error;
    }
    return complain(INVALID_VALUE, "cuMemFree of what was not allocated");
}

int cuMemHostAlloc(u64 *address, u64 bytes, unsigned) {
    IN_CONTEXT return gpu.counts.allocations++, *address = allocate(pinned, bytes), OK;
}

int cuMemFreeHost(u64 address) {
    ENTER for (Gpu &gpu : std::span(gpus, 2)) finish(gpu);
    return pinned.erase(address) ? free((void *)address), OK : complain(INVALID_VALUE, "cuMemFreeHost of other memory");
}

// Copies. As in CUDA, pinned memory is read or written only when the copy runs.

int cuMemcpyHtoDAsync(u64 target, const char *source, u64 bytes, Stream *stream) {
    ON_STREAM ON_DEVICE(gpu, target, bytes) gpu.counts.copies++, gpu.counts.bytes_in += bytes;
    std::string staged(source, within(pinned, (u64)source, bytes) ? 0 : bytes);
    stream->queued.push_back([=] { memcpy((void *)target, staged.empty() ? source : staged.data(), bytes); });
    return OK;
}

int cuMemcpyDtoHAsync(void *target, u64 source, u64 bytes, Stream *stream) {
    ON_STREAM ON_DEVICE(gpu, source, bytes) gpu.counts.copies++, gpu.counts.bytes_out += bytes;
    stream->queued.push_back([=] { memcpy(target, (void *)source, bytes); });
    return within(pinned, (u64)target, bytes) ? OK : synchronize(*stream, stream->end());
}

int cuMemcpyPeerAsync(u64 target, Gpu *to, u64 source, Gpu *from, u64 bytes, Stream *stream) {
    ON_STREAM ON_DEVICE(*to, target, bytes) ON_DEVICE(*from, source, bytes)
    if (from->error) return from->error;
    gpu.counts.copies++, gpu.counts.bytes_between += to == from ? 0 : bytes;
    return stream->queued.push_back([=] { memcpy((void *)target, (void *)source, bytes); }), OK;
}

int cuMemcpyDtoDAsync(u64 target, u64 source, u64 bytes, Stream *stream) {
    return cuMemcpyPeerAsync(target, current(), source, current(), bytes, stream);
}

int cuMemsetD8Async(u64 target, unsigned char value, u64 bytes, Stream *stream) {
    ON_STREAM ON_DEVICE(gpu, target, bytes)
    return stream->queued.push_back([=] { memset((void *)target, value, bytes); }), OK;
}

// Streams and events.

int cuStreamCreateWithPriority(Stream **stream, unsigned, int) { IN_CONTEXT return streams.insert(*stream = new Stream{&gpu}), OK; }
int cuStreamDestroy(Stream *stream) { ENTER return stream->run_until(stream->end()), streams.erase(stream), OK; }
int cuStreamSynchronize(Stream *stream) { ON_STREAM return synchronize(*stream, stream->end()); }
int cuEventCreate(Event **event, unsigned) { IN_CONTEXT return *event = new Event, OK; }
int cuEventDestroy(Event *event) { ENTER return delete event, OK; }
int cuEventRecord(Event *event, Stream *stream) { ON_STREAM return *event = {stream, stream->end()}, OK; }
int cuEventSynchronize(Event *event) { ENTER return event->stream ? synchronize(*event->stream, event->place) : OK; }

int cuStreamWaitEvent(Stream *stream, Event *event, unsigned) {
    ON_STREAM if (event->stream) stream->queued.push_back([awaited = *event] { awaited.stream->run_until(awaited.place); });
    return OK;
}

// Kernels. The cubin is ignored, and the translation that was defined under the kernel's name runs.

int cuLibraryLoadData(void **library, const void *, void *, void *, unsigned, void *, void *, unsigned) { return *library = new char, OK; }
int cuLibraryUnload(char *) { return OK; }  // As the process exits, both Numba and cuda.core unload each.
int cuLibraryGetKernel(Function **found, void *, const char *name) { ENTER return (*found = functions[name]) ? OK : NOT_FOUND; }
int cuKernelGetAttribute(int *value, int, Function *, int) { return *value = 0, OK; }

int cuKernelGetFunction(Function **found, Function *kernel) { IN_CONTEXT return *found = kernel, OK; }

int cuLaunchKernel(Function *function, u32 blocks, u32, u32, u32 threads, u32, u32, u32 shared_bytes, Stream *stream,
                   void **given, void **) {
    ON_STREAM const Kernel &kernel = *function->kernel;
    if (!blocks || threads - 1 > 1023 || kernel.shared_bytes + shared_bytes > 48 << 10)
        return complain(INVALID_VALUE, function->name + " was launched with no blocks, or past a block's limits");
    std::vector<u64> parameters(kernel.parameters);
    for (int at = 0; at < kernel.parameters; at++) memcpy(&parameters[at], given[at], kernel.parameter_bytes[at]);
    gpu.counts.launches++;
    stream->queued.push_back([=, &gpu, &kernel] {
        if (!skips_kernels) Launch(gpu, kernel, function->name, blocks, threads, shared_bytes).run(parameters.data());
    });
    return OK;
}

// An entry point that is not above gets one that complains of it by name.
int cuGetProcAddress_v2(const char *name, void **function, int version, u64, int *status) {
    static void *self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
    static const auto stubs = stubs_for(std::make_index_sequence<1000>());
    bool takes_a_context = version >= 13000 && !strncmp(name, "cuCtx", 5);
    ENTER if (takes_a_context || !(*function = dlsym(self, name))) {
        size_t number = std::find(lacking.begin(), lacking.end(), name) - lacking.begin();
        if (number == lacking.size()) lacking.push_back(name);
        *function = (void *)stubs.at(number);
    }
    if (status) *status = 0;
    return OK;
}
}
