/* The inner loops of networks and Fourier sums. Each has a twin in NumPy, which serves where no compiler
 * built this file, and which the tests hold it to. Nothing here knows Python or starts a thread.
 *
 * Activations are laid out as (units, rows), so every row has a vector lane of its own and its
 * result cannot depend on its neighbours.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <cpuid.h>
#endif
#ifdef __AVX2__
#include <immintrin.h>
#endif

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

/* The floats in a vector; and the inputs whose gradients, for a BLOCK of units, fit in registers. */
#ifdef __AVX512F__
enum { LANES = 16, GRADIENT_INS = 4 };
#elif defined __AVX2__
enum { LANES = 8, GRADIENT_INS = 3 };
#else
enum { LANES = 4, GRADIENT_INS = 3 };
#endif
enum { BLOCK = 4, TILE = 2 * LANES, ROWS_AT_ONCE = 96, CACHE_LINE = 64 };
enum { LIKELIHOOD, AR, CENTRE };

typedef float lanes __attribute__((vector_size(4 * LANES), aligned(4)));
typedef float eight __attribute__((vector_size(32), aligned(4)));
typedef int64_t count;

#define AT(pointer) (*(lanes *)(pointer))
#define EACH(i, n) for (count i = 0; i < (n); i++)

/* The widest vectors that the processor has and the system saves: 0 plain, 1 AVX2, 2 AVX-512. */
EXPORTED int widest_vectors(void) {
#ifdef __x86_64__
    const unsigned basic = bit_OSXSAVE | bit_AVX | bit_FMA, avx512 = bit_AVX512F | bit_AVX512DQ;
    const unsigned avx_registers = 0x06, avx512_registers = 0xe6;
    unsigned eax, ebx, ecx, edx, saved;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || (ecx & basic) != basic) return 0;
    __asm__("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if ((saved & avx_registers) != avx_registers) return 0;
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !(ebx & bit_AVX2)) return 0;
    return (ebx & avx512) == avx512 && (saved & avx512_registers) == avx512_registers ? 2 : 1;
#else
    return 0;
#endif
}

/* Functions without branches, good to single precision, which a compiler can vectorise. */

static inline float held(float x, float low, float high) {
    x = x < low ? low : x;
    return x > high ? high : x;
}

static inline float exp_of(float x) {
    x = held(x, -60, 60);
    int32_t power = (int32_t)(x * 1.44269504f + 128.5f) - 128;
    float r = x - power * 0.693359375f + power * 2.12194440e-4f;
    union { int32_t bits; float value; } two = {(power + 127) << 23};
    float high = 1.f / 24 + r * (1.f / 120 + r * (1.f / 720));
    return two.value * (1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * high))));
}

/* By repeated squaring. Calling pow would tie the library to a recent C runtime. */
static double power(double base, count exponent) {
    double result = 1;
    for (; exponent; exponent /= 2, base *= base) result *= exponent % 2 ? base : 1;
    return result;
}

/* A minimax ratio of polynomials, within 1e-7 where it is not held. */
static inline lanes tanh_of(lanes x) {
    const lanes reach = (lanes){0} + 7.8f;
#if defined __AVX512F__
    x = _mm512_range_ps(x, reach, 2); /* the smaller magnitude, with the sign of x */
#elif defined __AVX2__
    x = _mm256_min_ps(_mm256_max_ps(x, -reach), reach);
#else
    typedef int32_t bits __attribute__((vector_size(4 * LANES)));
    bits sign = (bits)x & INT32_MIN, is_beyond = (lanes)((bits)x ^ sign) > reach;
    x = (lanes)((is_beyond & ((bits)reach | sign)) | (~is_beyond & (bits)x));
#endif
    lanes s = x * x;
    lanes above = 1 + s * (1.296806137e-1f + s * (2.997046400e-3f + s * 1.194059050e-5f));
    lanes below = 2.400245290e-2f + s * (2.452546435e-4f + s * 2.626409202e-7f);
    return x * above / (1 + s * (4.630133220e-1f + s * below));
}

/* erfc(x) exp(x^2) for x of either sign taken as positive: Abramowitz and Stegun, 7.1.26. */
static inline float scaled_erfc(float x) {
    float t = 1 / (1 + 0.3275911f * fabsf(x));
    float high = 1.421413741f + t * (-1.453152027f + t * 1.061405429f);
    return t * (0.254829592f + t * (-0.284496736f + t * high));
}

static inline float erf_of(float x) { return copysignf(1 - scaled_erfc(x) * exp_of(-x * x), x); }

/* Series */

/* Taylor's series for half the angle's distance from pi, and the formulas for twice an angle. */
static inline void cosine_and_sine(double angle, float *cosine, float *sine) {
    double half = (angle - 3.141592653589793) / 2, s = half * half;
    double odd = 1 - s * (1. / 42) * (1 - s * (1. / 72) * (1 - s * (1. / 110) * (1 - s * (1. / 156))));
    double even = 1 - s * (1. / 56) * (1 - s * (1. / 90) * (1 - s * (1. / 132) * (1 - s * (1. / 182))));
    odd = half * (1 - s * (1. / 6) * (1 - s * (1. / 20) * odd));
    even = 1 - s / 2 * (1 - s * (1. / 12) * (1 - s * (1. / 30) * even));
    *cosine = odd * odd - even * even;
    *sine = -2 * odd * even;
}

/* Adds a line in each value, and a Fourier series in an angle that is another line in it, to the
 * sums. The angle must lie from 0 to 2 pi. `pairs` holds each term's cosine and sine coefficient. */
EXPORTED int add_series(
    const double *values, count n, double intercept, double slope, double first_angle,
    double angle_slope, const float *pairs, count terms, double *restrict sums) {
    enum { WIDE = 4 * LANES };
    for (count first = 0; first < n; first += WIDE) {
        count some = n - first < WIDE ? n - first : WIDE;
        double x[WIDE] = {0}, curve[WIDE];
        float cosine[WIDE], sine[WIDE], series[WIDE];
        lanes real[4] = {{0}}, imaginary[4] = {{0}};
        if (some == WIDE) memcpy(x, values + first, sizeof x);
        else memcpy(x, values + first, some * sizeof(double));
        EACH(k, WIDE) cosine_and_sine(first_angle + angle_slope * x[k], cosine + k, sine + k);
        for (count term = terms - 1; term >= 0; term--) EACH(v, 4) { /* Horner's rule in exp(i angle) */
            lanes a = real[v] + pairs[2 * term], b = imaginary[v] - pairs[2 * term + 1];
            real[v] = a * AT(cosine + v * LANES) - b * AT(sine + v * LANES);
            imaginary[v] = a * AT(sine + v * LANES) + b * AT(cosine + v * LANES);
        }
        EACH(v, 4) AT(series + v * LANES) = real[v];
        EACH(k, WIDE) curve[k] = intercept + slope * x[k] + series[k];
        EACH(k, some) sums[first + k] += curve[k];
    }
    return 0;
}

/* Networks */

typedef struct {
    count layers, rows, stride; /* rows is a multiple of TILE */
    const count *sizes;         /* one more than there are layers */
    float *units;               /* every layer's activations in turn, the inputs first */
    void *memory;               /* which holds the units, and is to be freed */
} Work;

static count total_units(const count *sizes, count layers) {
    count total = 0;
    EACH(layer, layers + 1) total += sizes[layer];
    return total;
}

static count total_parameters(const count *sizes, count layers) {
    count total = 0;
    EACH(layer, layers) total += (sizes[layer] + 1) * sizes[layer + 1];
    return total;
}

static Work work_for(const count *sizes, count layers, count rows, count copies) {
    rows = (rows + TILE - 1) / TILE * TILE;
    Work work = {layers, rows, rows + LANES, sizes}; /* the padding spreads cache sets */
    count floats = copies * (total_units(sizes, layers) + BLOCK) * work.stride;
    work.memory = calloc(floats + CACHE_LINE, sizeof(float));
    work.units = (float *)(((uintptr_t)work.memory + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE);
    return work;
}

/* For a tile of rows, out[o] = bias[o] + the sum over i of weights[o * down + i * across] * in[i] */
static inline __attribute__((always_inline)) void affine_tile(
    count stride, count outs, count ins, const float *weights, count down, count across,
    const float *bias, const float *in, float *out, int squashed) {
    lanes sums[BLOCK][2];
    EACH(o, outs) sums[o][0] = sums[o][1] = (lanes){0} + (bias ? bias[o] : 0);
    EACH(i, ins) {
        lanes first = AT(in + i * stride), second = AT(in + i * stride + LANES);
        EACH(o, outs) {
            sums[o][0] += weights[o * down + i * across] * first;
            sums[o][1] += weights[o * down + i * across] * second;
        }
    }
    EACH(o, outs) EACH(half, 2) {
        AT(out + o * stride + half * LANES) = squashed ? tanh_of(sums[o][half]) : sums[o][half];
    }
}

static inline __attribute__((always_inline)) void affine(
    const Work *work, count outs, count ins, const float *weights, count down, count across,
    const float *bias, const float *in, float *out, int squashed) {
    count stride = work->stride, rows = work->rows;
    for (count row = 0; row < rows; row += TILE)
        for (count o = 0; o < outs; o += outs - o >= BLOCK ? BLOCK : 1) {
            const float *own = weights + o * down, *start = bias ? bias + o : NULL;
            float *into = out + o * stride + row;
            if (outs - o >= BLOCK)
                affine_tile(stride, BLOCK, ins, own, down, across, start, in + row, into, squashed);
            else
                affine_tile(stride, 1, ins, own, down, across, start, in + row, into, squashed);
        }
}

/* Returns the outputs. */
static float *forward(const Work *work, const float *parameters) {
    float *in = work->units;
    EACH(layer, work->layers) {
        count ins = work->sizes[layer], outs = work->sizes[layer + 1];
        float *out = in + ins * work->stride;
        const float *bias = parameters + ins * outs;
        if (layer + 1 < work->layers) affine(work, outs, ins, parameters, ins, 1, bias, in, out, 1);
        else affine(work, outs, ins, parameters, ins, 1, bias, in, out, 0);
        parameters += (ins + 1) * outs;
        in = out;
    }
    return in;
}

#ifdef __AVX512F__
static inline float summed(lanes v) { return _mm512_reduce_add_ps(v); }

/* The sums of neighbouring lanes: those of one vector, and then those of another. */
static inline lanes paired(lanes first, lanes second) {
    const __m512i evens = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
    const __m512i odds = _mm512_add_epi32(evens, _mm512_set1_epi32(1));
    return _mm512_permutex2var_ps(first, evens, second) + _mm512_permutex2var_ps(first, odds, second);
}

/* Each vector's sum. Sixteen are summed together in a quarter of the time. */
static inline void total_each(lanes sums[4][4], float totals[4][4]) {
    lanes fours[4];
    EACH(a, 4) fours[a] = paired(paired(sums[a][0], sums[a][1]), paired(sums[a][2], sums[a][3]));
    AT(totals) = paired(paired(fours[0], fours[1]), paired(fours[2], fours[3]));
}
#else
static inline float summed(lanes v) {
#ifdef __AVX2__
    return ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]));
#else
    return (v[0] + v[2]) + (v[1] + v[3]);
#endif
}

static inline void total_each(lanes sums[][GRADIENT_INS], float totals[][GRADIENT_INS]) {
    EACH(a, BLOCK) EACH(b, GRADIENT_INS) totals[a][b] = summed(sums[a][b]);
}
#endif

/* gradient[o][i] = the sum over rows of signal[o] * in[i]. It may read a little past both. */
static void outer(
    const Work *work, count outs, count ins, const float *signal, const float *in,
    float *gradient) {
    for (count o = 0; o < outs; o += BLOCK)
        for (count i = 0; i < ins; i += GRADIENT_INS) {
            lanes sums[BLOCK][GRADIENT_INS] = {{{0}}};
            float totals[BLOCK][GRADIENT_INS];
            for (count row = 0; row < work->rows; row += LANES)
                EACH(a, BLOCK) EACH(b, GRADIENT_INS) {
                    sums[a][b] += AT(signal + (o + a) * work->stride + row) *
                                  AT(in + (i + b) * work->stride + row);
                }
            total_each(sums, totals);
            EACH(a, BLOCK) EACH(b, GRADIENT_INS) {
                if (o + a < outs && i + b < ins) gradient[(o + a) * ins + i + b] = totals[a][b];
            }
        }
    EACH(o, outs) {
        lanes sum = {0};
        for (count row = 0; row < work->rows; row += LANES) sum += AT(signal + o * work->stride + row);
        gradient[outs * ins + o] = summed(sum);
    }
}

/* The signals lie `apart` from the activations, and those of the outputs are given. */
static void backward(const Work *work, count apart, const float *parameters, float *gradient) {
    count place = total_parameters(work->sizes, work->layers);
    float *out = work->units + (total_units(work->sizes, work->layers) - 1) * work->stride;
    for (count layer = work->layers - 1; layer >= 0; layer--) {
        count ins = work->sizes[layer], outs = work->sizes[layer + 1];
        float *in = out - ins * work->stride, *restrict signal = in + apart;
        place -= (ins + 1) * outs;
        outer(work, outs, ins, out + apart, in, gradient + place);
        if (layer) {
            affine(work, ins, outs, parameters + place, 1, ins, NULL, out + apart, signal, 0);
            EACH(k, ins * work->stride) signal[k] *= 1 - in[k] * in[k];
        }
        out = in;
    }
}

/* Element (row, column) of a matrix lies at row * down + column * across. */
static void gather(
    const Work *work, const float *matrix, count down, count across, const count *rows, count first,
    count n) {
    if (!rows && down == 1)
        EACH(column, work->sizes[0]) {
            memcpy(work->units + column * work->stride, matrix + column * across + first, n * sizeof(float));
        }
    else
        for (count k = 0; k < n; k += 8) {
            const float *own[8], *next[8];
            EACH(lane, 16) { /* rows far apart wait on memory, so later ones are sent for */
                count ahead = k + lane + (lane < 8 ? 0 : 8);
                count place = first + (ahead < n ? ahead : n - 1);
                (lane < 8 ? own : next)[lane % 8] = matrix + (rows ? rows[place] : place) * down;
            }
            EACH(column, work->sizes[0]) {
                count c = column * across;
                if (column % 16 == 0) EACH(lane, 8) __builtin_prefetch(next[lane] + c);
                *(eight *)(work->units + column * work->stride + k) = (eight){
                    own[0][c], own[1][c], own[2][c], own[3][c],
                    own[4][c], own[5][c], own[6][c], own[7][c]};
            }
        }
}

/* (members, n) outputs: for the first n rows of the matrix, or for each member's own `rows`. */
EXPORTED int network_outputs(
    const float *parameters, count members, const count *sizes, count layers, const float *matrix,
    count down, count across, const count *rows, count n, float *outputs) {
    Work work = work_for(sizes, layers, ROWS_AT_ONCE, 1);
    if (!work.memory) return 1;
    count each = total_parameters(sizes, layers);
    for (count first = 0; first < n; first += ROWS_AT_ONCE) {
        count some = n - first < ROWS_AT_ONCE ? n - first : ROWS_AT_ONCE;
        EACH(member, members) {
            if (rows || !member)
                gather(&work, matrix, down, across, rows ? rows + member * n : NULL, first, some);
            float *found = forward(&work, parameters + member * each);
            memcpy(outputs + member * n + first, found, some * sizeof(float));
        }
    }
    free(work.memory);
    return 0;
}

/* The slopes of the objectives in each output. `own` holds the errors; then for the likelihood
 * the side on which each is censored, or for the centre their low and high bounds and sigma. For AR
 * it has room for a second row. */
static void slopes(count kind, float beta, count n, const float *output, float *own, float *restrict slope) {
    const float root_half = 0.70710678f, per_root_pi = 0.56418958f, share = 1.f / n;
    if (kind == LIKELIHOOD)
        EACH(k, n) {
            float z = own[k] * exp_of(-held(output[k], -20, 20)), side = own[n + k];
            float x = held(side * z * root_half, -6, 6), bell = exp_of(-x * x), tail = scaled_erfc(x);
            float beyond = 2 * per_root_pi * x * (x > 0 ? 1 : bell) / (x > 0 ? tail : 2 - tail * bell);
            float plain = (held(z * z, 0, 9) - 0.995007f) / 1.941418f;
            slope[k] = -share * (side ? held(beyond, -8, 8) / 2 : plain);
        }
    else if (kind == CENTRE)
        EACH(k, n) {
            float unit = root_half / own[3 * n + k];
            float below = (1 + erf_of((own[n + k] - output[k]) * unit)) / 2;
            float above = (1 - erf_of((own[2 * n + k] - output[k]) * unit)) / 2;
            slope[k] = share * (below * below - above * above - erf_of((own[k] - output[k]) * unit));
        }
    else {
        float *restrict eta = own + n;
        EACH(k, n) eta[k] = own[k] * root_half * exp_of(-held(output[k], -20, 20));
        EACH(k, n) { /* twice the rank; for a batch, counting is quicker than sorting */
            int32_t doubled = 0;
            EACH(j, n) doubled += (eta[j] < eta[k]) + (eta[j] <= eta[k]);
            slope[k] = doubled * share;
        }
        EACH(k, n) {
            float bell = exp_of(-eta[k] * eta[k]), sigma = exp_of(held(output[k], -20, 20));
            float pull = (fabsf(eta[k]) < 10 ? eta[k] : 0) * (erf_of(eta[k]) + 1 - slope[k]);
            slope[k] = share * (beta * sigma * per_root_pi * (bell / root_half - 1) - (1 - beta) * pull);
        }
    }
}

/* Each row's CRPS for a Gaussian of these errors and sigmas. */
EXPORTED int gaussian_crps(const float *errors, const float *sigma, count n, float *restrict crps) {
    EACH(k, n) {
        float eta = held(errors[k] * 0.70710678f / sigma[k], -6, 6), bell = exp_of(-eta * eta);
        float size = fabsf(errors[k]) * (1 - scaled_erfc(eta) * bell);
        crps[k] = size + sigma[k] * 0.56418958f * (1.41421356f * bell - 1);
    }
    return 0;
}

/* Steps of Adam on (steps, members, n) rows. `state` holds, as (4, members, parameters), the
 * parameters, the gradient's mean and mean square, and the parameters' running average. */
EXPORTED int network_steps(
    float *state, count members, const count *sizes, count layers, const float *matrix,
    const count *rows, count steps, count n, const float *targets, count width, count kind,
    float beta, float learning_rate, count steps_before) {
    Work work = work_for(sizes, layers, n, 2);
    count each = total_parameters(sizes, layers), whole = members * each;
    count apart = (total_units(sizes, layers) + BLOCK) * work.stride;
    float *gradient = malloc((each + 4 * n) * sizeof(float));
    int failed = !work.memory || !gradient;
    EACH(member, failed ? 0 : members) EACH(step, steps) {
        const count *batch = rows + (step * members + member) * n;
        float *restrict parameters = state + member * each, *restrict mean = parameters + whole;
        float *restrict square = mean + whole, *restrict average = square + whole;
        float *own = gradient + each;
        gather(&work, matrix, sizes[0], 1, batch, 0, n);
        EACH(k, n) EACH(part, width) own[part * n + k] = targets[batch[k] * width + part];
        float *output = forward(&work, parameters);
        slopes(kind, beta, n, output, own, output + apart);
        backward(&work, apart, parameters, gradient);

        count taken = steps_before + step + 1;
        float rate = learning_rate * sqrt(1 - power(0.99, taken)) / (1 - power(0.9, taken));
        float share = held(8.f / (taken + 8), 0.02f, 1);
        EACH(k, each) {
            mean[k] += 0.1f * (gradient[k] - mean[k]);
            square[k] += 0.01f * (gradient[k] * gradient[k] + 1e-30f - square[k]);
            parameters[k] -= rate * mean[k] / (sqrtf(square[k]) + 1e-8f);
            average[k] += share * (parameters[k] - average[k]);
        }
    }
    free(work.memory);
    free(gradient);
    return failed;
}
