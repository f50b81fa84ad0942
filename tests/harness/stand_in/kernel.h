// What the stand-in driver and a translated kernel share.
//
// A kernel is a function that runs one thread until it ends or must wait. Its registers and its place are kept in the
// Thread, so the driver can interleave a block's threads.
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint64_t u64;
typedef int64_t s64;
typedef uint32_t u32;
typedef int32_t s32;
typedef uint16_t u16;
typedef int16_t s16;
typedef uint8_t u8;
typedef int8_t s8;
typedef double f64;

enum Wait { READY, AT_WARP, AT_BLOCK, ENDED, FAULTED };

typedef struct {
    u64 low, high;
} Range;

typedef struct {
    u32 place, number, mask;
    u64 offered;     // To the other lanes of the mask.
    const u64 *met;  // What each lane of its warp offered.
    u64 *registers;
} Thread;

typedef struct Block {
    const u64 *parameters;
    u64 shared;
    u32 threads, number, blocks, dynamic_bytes;
    Range *allowed;  // By instruction: the allocation that it last reached.
    int (*check)(struct Block *, Thread *, int instruction, u64 address, u64 bytes);
} Block;

typedef struct {
    int (*run)(Block *, Thread *);
    int registers, instructions, shared_bytes, parameters;
    const int *parameter_bytes;
} Kernel;

#define REACH(instruction, address, bytes)                                                         \
    a = (address);                                                                                 \
    if ((a < b->allowed[instruction].low || a + bytes > b->allowed[instruction].high || a % bytes) \
        && !b->check(b, t, instruction, a, bytes))                                                 \
        return FAULTED;

#define PAUSE(instruction, why) \
    t->place = instruction;     \
    return why;                 \
    case instruction:;

static inline f64 as_float(u64 bits) {
    f64 value;
    memcpy(&value, &bits, 8);
    return value;
}

static inline u64 as_bits(f64 value) {
    u64 bits;
    memcpy(&bits, &value, 8);
    return bits;
}

static inline u64 low_bits(u64 count) { return count > 63 ? ~0ull : (1ull << count) - 1; }

static inline u32 lanes_offering(const Thread *t, u64 value) {
    u32 lanes = 0;
    for (int lane = 0; lane < 32; lane++) lanes |= (u32)(t->mask >> lane & 1 && t->met[lane] == value) << lane;
    return lanes;
}
