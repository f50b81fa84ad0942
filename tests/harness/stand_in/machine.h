// The stand-in's GPUs: their memory, their streams, and the running of a kernel.
#include <algorithm>
#include <array>
#include <cstdio>
#include <deque>
#include <functional>
#include <map>
#include <random>
#include <set>
#include <string>
#include <vector>

#include "kernel.h"

enum Result { OK = 0, INVALID_VALUE = 1, OUT_OF_MEMORY = 2, INVALID_CONTEXT = 201, INVALID_HANDLE = 400, NOT_FOUND = 500,
              ILLEGAL_ADDRESS = 700, LAUNCH_FAILED = 719, NOT_SUPPORTED = 801 };

// The same numbers, in the same order, as Counts in __init__.py.
struct Counts {
    u64 launches, synchronizations, allocations, frees, copies, bytes_in, bytes_out, bytes_between, sectors;
};

struct Gpu {
    int number, error = OK;  // An error stays, as it does in a real context.
    u64 memory = 1 << 30, used = 0, refusals = 0;
    Counts counts{};
    std::map<u64, u64> allocations;  // From each start to its end.
};

// Work runs only when something waits for it, so a missing wait always shows.
struct Stream {
    Gpu *gpu;
    std::deque<std::function<void()>> queued{};
    u64 done = 0;

    u64 end() const { return done + queued.size(); }

    void run_until(u64 place) {
        while (done < place) {
            auto work = std::move(queued.front());
            queued.pop_front();
            done++;
            if (!gpu->error) work();
        }
    }
};

static std::string complaint;  // The first misuse.
static bool is_tracing, skips_kernels;

static int complain(int result, const std::string &text) {
    if (complaint.empty()) complaint = text;
    return result;
}

static bool within(const std::map<u64, u64> &allocations, u64 address, u64 bytes, Range *found = nullptr) {
    auto after = allocations.upper_bound(address);
    if (after == allocations.begin() || address + bytes > (--after)->second) return false;
    if (found) *found = {after->first, after->second};
    return true;
}

// One launch. Its blocks run one after another in a random order, and a block's threads take turns.
class Launch : Block {
  public:
    Launch(Gpu &gpu, const Kernel &kernel, const std::string &name, u32 blocks, u32 threads, u32 dynamic_bytes)
        : Block{}, gpu(gpu), kernel(kernel), name(name), ranges(kernel.instructions), states(threads), all(threads),
          registers(threads * kernel.registers), memory((kernel.shared_bytes + dynamic_bytes + 7) / 8),
          met(threads + 31), meetings(threads / 32 + 1) {
        this->blocks = blocks, this->threads = threads, this->dynamic_bytes = dynamic_bytes;
        allowed = ranges.data(), shared = (u64)memory.data(), check = check_access;
    }

    void run(const u64 *given) {
        std::vector<u32> order(blocks);
        for (u32 index = 0; index < blocks; index++) order[index] = index;
        std::shuffle(order.begin(), order.end(), random);
        parameters = given;
        for (u32 index = 0; index < blocks && !gpu.error; index++) run_block(order[index]);
    }

  private:
    static inline std::minstd_rand random;
    Gpu &gpu;
    const Kernel &kernel;
    const std::string &name;
    std::vector<Range> ranges;
    std::vector<int> states;
    std::vector<Thread> all;
    std::vector<u64> registers, memory, met, meetings;
    std::map<std::array<u64, 3>, u64> turns;  // How often a thread has run an instruction since its warp last met.
    std::set<std::array<u64, 5>> sectors;

    void run_block(u32 block) {
        number = block;
        std::fill(memory.begin(), memory.end(), 0xA5A5A5A5A5A5A5A5);
        for (u32 index = 0; index < threads; index++) {
            all[index] = {0, index, 0, 0, &met[index & ~31], &registers[index * kernel.registers]};
            states[index] = READY;
        }
        while (!gpu.error && (run_ready() || release_block())) {}
        if (!gpu.error && std::count(states.begin(), states.end(), ENDED) < threads)
            gpu.error = complain(LAUNCH_FAILED, name + " waits for a thread that never comes");
        gpu.counts.sectors += sectors.size();
        sectors.clear(), turns.clear();
    }

    // A warp runs for a random while, so that no other keeps in step with it.
    bool run_ready() {
        bool has_run = false;
        for (u32 warps = (threads + 31) / 32, turn = 0, start = random(); turn < warps; turn++)
            for (u32 left = 1 + random() % 32; left && run_warp((start + turn) % warps * 32); left--) has_run = true;
        return has_run;
    }

    bool run_warp(u32 first) {
        u32 lanes = std::min(32u, threads - first), waiting = 0, flip = lanes == 32 ? random() % 32 : 0;
        bool has_run = false;
        for (u32 turn = 0; turn < lanes && !gpu.error; turn++) {
            u32 index = first + (turn ^ flip);
            if (states[index] == READY) states[index] = kernel.run(this, &all[index]), has_run = true;
            waiting |= (u32)(states[index] == AT_WARP) << (index - first);
        }
        for (u32 lane = 0; lane < lanes; lane++) {
            u32 mask = all[first + lane].mask;
            if (!(waiting >> lane & 1) || mask & ~waiting) continue;
            for (u32 other = 0; other < lanes; other++)
                if (mask >> other & 1) met[first + other] = all[first + other].offered, states[first + other] = READY;
            waiting &= ~mask, meetings[first / 32]++;
        }
        return has_run;
    }

    bool release_block() {
        if (std::count(states.begin(), states.end(), AT_WARP) || !std::count(states.begin(), states.end(), AT_BLOCK))
            return false;
        std::replace(states.begin(), states.end(), (int)AT_BLOCK, (int)READY);
        for (u64 &count : meetings) count++;
        return true;
    }

    // The trace takes the lanes of a warp to run in step, and counts the 32-byte sectors of each of their requests.
    static int check_access(Block *block, Thread *thread, int instruction, u64 address, u64 bytes) {
        Launch &self = *static_cast<Launch *>(block);
        Range found{self.shared, self.shared + 8 * self.memory.size()};
        bool is_shared = found.low <= address && address + bytes <= found.high;
        if (address % bytes || !(is_shared || within(self.gpu.allocations, address, bytes, &found))) {
            self.gpu.error = complain(ILLEGAL_ADDRESS, self.name + " reached out of bounds, or a misaligned address");
            return false;
        }
        if (is_tracing && !is_shared) {
            u64 warp = thread->number / 32, meeting = self.meetings[warp];
            u64 turn = self.turns[{thread->number, meeting, (u64)instruction}]++;
            self.sectors.insert({warp, meeting, (u64)instruction, turn, address / 32});
        } else {
            self.ranges[instruction] = found;
        }
        return true;
    }
};
