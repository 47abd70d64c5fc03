// Enough of CUDA to run a kernel's own source on the host.
//
// Each thread of a block is a fibre that runs until it meets a barrier. Threads take their turns
// in ascending or descending order, so a missing barrier changes the result instead of hiding.
#include <math.h>
#include <setjmp.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <bit>
#include <functional>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__
#define __forceinline__ inline
#define __launch_bounds__(...)
using std::max;
using std::min;

struct Index { unsigned x; };
static Index threadIdx, blockIdx, blockDim, gridDim;

// A kernel declares `extern __shared__ float shared[]`. What it did not ask for is a guard.
constexpr int SHARED_BYTES = 64 << 10;
extern "C" { float shared[SHARED_BYTES / sizeof(float)]; }

namespace emulator {

enum State { READY, AT_BLOCK_BARRIER, AT_WARP_BARRIER, DONE };
constexpr int WARP = 32, STACK_BYTES = 64 << 10, POISON = 0xff;  // 0xffffffff is a NaN

struct Fibre {
    jmp_buf place;
    State state;
    unsigned shuffles, offered[2];
    char stack[STACK_BYTES];
};

static Fibre fibres[1024];
static jmp_buf scheduler;
static std::function<void()> kernel;

inline void pause(State state) {
    fibres[threadIdx.x].state = state;
    if (!_setjmp(fibres[threadIdx.x].place)) _longjmp(scheduler, 1);
}

static void live() {
    for (;;) {
        pause(DONE);
        kernel();
    }
}

__attribute__((noinline)) static void resume(unsigned thread) {
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) _longjmp(fibres[thread].place, 1);
}

__attribute__((noinline)) static void create(unsigned thread) {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {.ss_sp = fibres[thread].stack, .ss_size = STACK_BYTES};
    makecontext(&context, live, 0);
    threadIdx.x = thread;
    if (!_setjmp(scheduler)) setcontext(&context);
}

static bool all_in(State state, unsigned first, unsigned count) {
    return std::all_of(fibres + first, fibres + first + count,
                       [&](Fibre &fibre) { return fibre.state == state; });
}

// One warp runs as far as it can before the next starts, which is the harshest schedule.
static const char *run_block(bool backwards) {
    const unsigned warps = blockDim.x / WARP;
    for (unsigned thread = 0; thread < blockDim.x; ++thread) fibres[thread].shuffles = 0;
    do {
        for (unsigned turn = 0; turn < warps; ++turn) {
            const unsigned first = WARP * (backwards ? warps - 1 - turn : turn);
            do {
                for (int lane = 0; lane < WARP; ++lane)
                    resume(first + (backwards ? WARP - 1 - lane : lane));
            } while (all_in(AT_WARP_BARRIER, first, WARP));
        }
    } while (all_in(AT_BLOCK_BARRIER, 0, blockDim.x));
    return all_in(DONE, 0, blockDim.x) ? nullptr : "some threads wait at a barrier that others miss";
}

static const char *run(unsigned blocks, unsigned threads, int shared_bytes, bool backwards) {
    gridDim.x = blocks, blockDim.x = threads;
    for (unsigned thread = 0; thread < threads; ++thread) create(thread);
    unsigned char *bytes = reinterpret_cast<unsigned char *>(shared);
    memset(bytes, POISON, SHARED_BYTES);
    for (unsigned turn = 0; turn < blocks; ++turn) {
        blockIdx.x = backwards ? blocks - 1 - turn : turn;
        memset(bytes, POISON, shared_bytes);
        if (const char *fault = run_block(backwards)) return fault;
    }
    const bool intact = std::all_of(bytes + shared_bytes, bytes + SHARED_BYTES,
                                    [](unsigned char byte) { return byte == POISON; });
    return intact ? nullptr : "the kernel wrote past its shared memory";
}

// A parameter's type as NumPy writes it, with a star for a pointer.
template <class Parameter> std::string type_code() {
    using T = std::remove_cv_t<std::remove_pointer_t<Parameter>>;
    const char *kind = std::is_floating_point_v<T> ? "f"
                       : std::is_same_v<T, bool>   ? "b"
                       : std::is_signed_v<T>       ? "i"
                                                   : "u";
    return kind + std::to_string(sizeof(T)) + (std::is_pointer_v<Parameter> ? "* " : " ");
}

template <class... Parameters> std::string type_codes(void (*)(Parameters...)) {
    return (type_code<Parameters>() + ...);
}

template <class... Parameters> void bind(void (*function)(Parameters...), void **arguments) {
    kernel = [=] {
        [&]<size_t... i>(std::index_sequence<i...>) {
            function(*static_cast<Parameters *>(arguments[i])...);
        }(std::index_sequence_for<Parameters...>());
    };
}

}  // namespace emulator

inline void __syncthreads() { emulator::pause(emulator::AT_BLOCK_BARRIER); }
inline void __syncwarp() { emulator::pause(emulator::AT_WARP_BARRIER); }

inline float rsqrtf(float value) { return 1 / sqrtf(value); }
inline int __popc(unsigned bits) { return std::popcount(bits); }
inline int __float_as_int(float value) { return std::bit_cast<int>(value); }

// Offer a value to the warp, and return where every lane's is. There are two slots in turn,
// because a lane may offer its next value before the others have read this one.
inline unsigned offer(unsigned value) {
    const unsigned slot = emulator::fibres[threadIdx.x].shuffles++ % 2;
    emulator::fibres[threadIdx.x].offered[slot] = value;
    __syncwarp();
    return slot;
}

template <class T> T __shfl_xor_sync(unsigned, T value, int bits) {
    const unsigned slot = offer(std::bit_cast<unsigned>(value));
    return std::bit_cast<T>(emulator::fibres[threadIdx.x ^ bits].offered[slot]);
}

inline unsigned __ballot_sync(unsigned, bool vote) {
    using namespace emulator;
    const unsigned slot = offer(vote), first = threadIdx.x / WARP * WARP;
    unsigned votes = 0;
    for (int lane = 0; lane < WARP; ++lane) votes |= fibres[first + lane].offered[slot] << lane;
    return votes;
}

#define EXPORT_KERNEL(name)                                                                    \
    extern "C" const char *parameters() {                                                      \
        static const std::string codes = emulator::type_codes(name);                           \
        return codes.c_str();                                                                  \
    }                                                                                          \
    extern "C" const char *launch(int blocks, int threads, int shared_bytes, int backwards,    \
                                  void **arguments) {                                          \
        emulator::bind(name, arguments);                                                       \
        return emulator::run(blocks, threads, shared_bytes, backwards);                        \
    }
