// The E-step of BPFA in one launch: one block for a run's patch, and one thread for an atom.
//
// A block grows the Cholesky factor of its patch's posterior precision, one chosen atom at a time.
// Each thread keeps its own atom's precision and fit in registers, and owns one column of the factor.

constexpr int WARP = 32;
constexpr unsigned WHOLE_WARP = 0xffffffff;
constexpr int ATOM_BITS = 1023;
constexpr int MOST_ATOMS = 512;

struct Block {
    int *keys;      // [WARP] each warp's best key, and at first the number of samples
    float *solved;  // [2 * threads] what an atom's thread tells the others
    int *chosen;    // [threads] the atoms in use, in the order of their choice
    short *seen;    // [positions] the patch's sampled positions
    float *near;    // the factor's first rows; most patches need no more
    float *far;     // its other rows, in global memory
    int near_rows;

    // Rows are one float longer than the block, so that a column lies in different banks.
    __device__ float *row(int number) const {
        return (number < near_rows ? near : far) + number * (blockDim.x + 1);
    }
};

// List the sampled positions in their order, and return how many there are.
__device__ int list_samples(const Block &block, const int *samples, int positions) {
    if (threadIdx.x < WARP) {
        int found = 0;
#pragma unroll 1
        for (int first = 0; first < positions; first += WARP) {
            const int position = first + threadIdx.x;
            const bool sampled = position < positions && samples[position] >= 0;
            const unsigned lanes = __ballot_sync(WHOLE_WARP, sampled);
            if (sampled) block.seen[found + __popc(lanes & ((1u << threadIdx.x) - 1))] = position;
            found += __popc(lanes);
        }
        if (threadIdx.x == 0) block.keys[WARP - 1] = found;
    }
    __syncthreads();
    return block.keys[WARP - 1];
}

// Return the atom with the largest positive gain, or -1.
__device__ int best_atom(const Block &block, float gain) {
    // Positive floats order as their bits do, and the lowest bits can carry the atom's number.
    int key = gain > 0 ? (__float_as_int(gain) & ~ATOM_BITS) | (ATOM_BITS - threadIdx.x) : 0;
    for (int bit = WARP / 2; bit; bit /= 2) key = max(key, __shfl_xor_sync(WHOLE_WARP, key, bit));
    if (threadIdx.x % WARP == 0) block.keys[threadIdx.x / WARP] = key;
    __syncthreads();
#pragma unroll 1
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) key = max(key, block.keys[warp]);
    return key > ATOM_BITS ? ATOM_BITS - (key & ATOM_BITS) : -1;
}

extern "C" __global__ void __launch_bounds__(MOST_ATOMS, 1) infer_codes(
    const float *__restrict__ all_atoms,   // (runs, positions, count)
    const float *__restrict__ log_odds,    // (runs, count)
    const int *__restrict__ index,         // (patches, positions)
    const float *__restrict__ all_values,  // (runs, length)
    const float *__restrict__ draws,       // (2, patches, count)
    float *codes,                          // (runs, patches, count)
    float *factors,                        // (blocks, count, threads + 1)
    int runs, int patches, int positions, int length, int count, int near_rows) {
    extern __shared__ float shared[];
    const int threads = blockDim.x;
    Block block;
    block.keys = reinterpret_cast<int *>(shared);
    block.solved = shared + WARP;
    block.chosen = reinterpret_cast<int *>(block.solved + 2 * threads);
    block.near = block.solved + 3 * threads;
    block.seen = reinterpret_cast<short *>(block.near + near_rows * (threads + 1));
    block.far = factors + size_t(blockIdx.x) * count * (threads + 1);
    block.near_rows = near_rows;

    // The threads that fill the last warp copy the last atom, and are never chosen.
    const int thread = threadIdx.x, atom = min(thread, count - 1);

    for (size_t task = blockIdx.x; task < size_t(runs) * patches; task += gridDim.x) {
        const size_t run = task / patches, patch = task % patches;
        const float *atoms = all_atoms + run * positions * count;
        const float *values = all_values + run * length;
        const float odds = log_odds[run * count + atom] + draws[patch * count + atom];
        const int *samples = index + patch * positions;
        const int found = list_samples(block, samples, positions);
        float precision = 1, fit = 0;
        for (int n = 0; n < found; ++n) {
            const float entry = atoms[block.seen[n] * count + atom];
            precision += entry * entry;
            fit += entry * values[samples[block.seen[n]]];
        }

        int used = 0, turn = -1;  // `turn` says when this atom was chosen
        float pivot = 0, centre = 0;
        for (;; ++used) {
            const bool free = thread < count && turn < 0;
            const float gain = odds + 0.5f * (fit * fit / precision - logf(precision));
            const int best = best_atom(block, free ? gain : 0);
            if (best < 0) break;
            if (thread == best) {
                turn = used, block.chosen[used] = best;
                block.solved[0] = pivot = rsqrtf(precision);
                block.solved[1] = centre = fit * pivot;
            }
            float column = 0;
#pragma unroll 4
            for (int n = 0; n < found; ++n) {
                const float *all = atoms + block.seen[n] * count;
                column += all[best] * all[atom];
            }
#pragma unroll 4
            for (int n = 0; n < used; ++n) column -= block.row(n)[best] * block.row(n)[thread];
            __syncthreads();
            const float entry = block.row(used)[thread] = column * block.solved[0];
            precision = fmaxf(precision - entry * entry, 1);
            fit -= entry * block.solved[1];
        }

        // Back substitution: the last atom chosen settles first, and the earlier ones allow for it.
        float weight = turn < 0 ? 0 : centre + draws[(patches + patch) * count + turn];
        for (int n = used - 1; n >= 0; --n) {
            if (n == turn) block.solved[n] = weight *= pivot;
            __syncthreads();
            if (0 <= turn && turn < n) weight -= block.row(turn)[block.chosen[n]] * block.solved[n];
        }
        if (thread < count) codes[task * count + atom] = weight;
    }
}
