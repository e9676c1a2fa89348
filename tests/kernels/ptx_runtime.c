/* What a kernel that ptx.py has translated runs in. One block runs at a time. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define THREADS 128
#define DONE -1
#define WARP (thread & ~31)
/* ldmatrix: eight lanes name the rows of each matrix, and four lanes share a row. */
#define MATRIX_CELL(n) (shared + lanes[WARP + 8 * n + thread % 32 / 4].u32 + thread % 4 * 4)

typedef union {
  uint64_t u64, b64;
  int64_t s64;
  uint32_t u32, b32;
  int32_t s32;
  uint16_t u16, b16;
  int16_t s16;
  uint8_t u8, b8, pred;
  int8_t s8;
  float f32;
} Register;
typedef struct { uint64_t start, size; } Span;

static Register *parameters, lanes[THREADS], registers[THREADS][REGISTERS];
static Span *spans;
static int span_count, faults;
static int64_t block[3], *grid;
static char shared[1 << 16], nowhere[32];

static char *checked(uint64_t at, int size) {
  for (int n = 0; n < span_count; n++)
    if (at % size == 0 && at >= spans[n].start && at + size <= spans[n].start + spans[n].size)
      return (char *)at;
  faults++;
  return nowhere;
}

static float saturated(float x) { return fminf(fmaxf(x, 0), 1); }

static int32_t integer(float x) { return isnan(x) ? 0 : fmin(fmax(x, INT32_MIN), INT32_MAX); }

/* Returns where the thread waits, to be resumed there. */
static int advance(Register *r, int thread, int resume) {
  /* KERNEL */
  return DONE;
}

int launch(Register *given, Span *tensors, int64_t *programs, int count) {
  parameters = given, spans = tensors, span_count = count, grid = programs, faults = 0;
  for (int64_t n = 0; n < grid[0] * grid[1] * grid[2]; n++) {
    block[0] = n % grid[0], block[1] = n / grid[0] % grid[1], block[2] = n / grid[0] / grid[1];
    memset(shared, 0xff, sizeof shared); /* NaN, if it is read before it is written */
    for (int at = 0; at != DONE;) {
      int first = advance(registers[0], 0, at);
      for (int thread = 1; thread < THREADS; thread++)
        if (advance(registers[thread], thread, at) != first) return -1;
      at = first;
    }
  }
  return faults;
}
