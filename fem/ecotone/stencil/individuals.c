/* Whole individuals on cells. Moves and births alternate (Strang's splitting).
 *
 * A move draws each one's next cell from its row of exp(step L), by Walker's alias method. Between two moves, births
 * and deaths follow exactly, one at a time: candidates come at a rate that bounds the true one, and are thinned (Lewis
 * and Shedler 1979). Rates are short programs for a stack, which programs.py writes. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { END, NUMBER, FIELD, SENSE, DRAWN, TIME, ADD, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM, ATAN2, WHERE, LESS,
       LESS_EQUAL, GREATER, GREATER_EQUAL, EQUAL, NOT_EQUAL, ADD_SCALED_SENSE, FUNCTION };
static double (*const FUNCTIONS[])(double) = {exp, log, sin, cos, tan, sinh, cosh, tanh, erf, erfc, asin, acos, atan,
                                              asinh, acosh, atanh, fabs, floor};
enum { FINE, NEGATIVE_RATE, TOO_MANY };
enum { MOST_FATES = 32, MOST_SENSES = 64, DEEPEST = 64, WAITS = 4096, BATCH = 128, LOST = -1 };
static const double MARGIN = 1.15; /* of the bound, over the highest rate that has been met */

typedef struct { int32_t code, index; double number; } Step;
typedef struct { uint32_t threshold; int32_t to[2]; } Slot;
/* product: a species, or -1. leaves: whether the parent is then gone. rate, settles: the programs by habitat. */
typedef struct { int32_t product, leaves, kernel, rate, settles; } Fate;

/* As rules.py declares it. */
typedef struct {
  int64_t cells, species, bins, senses, draws, dimension, radii, room;
  int32_t *habitat, *bin, *sensed, *sense_row, *sense_bin, *first_fate, *program;
  float *sense_weight;
  Fate *fates;
  Step *steps;
  double *fields, *waits, *table_step, *radius, *pixel_step;
  int64_t *move_row, *pixel_shape;
  Slot *slots;
  int32_t *pixel_cell, *pixel_row, *pixels;
} World;

typedef struct {
  const World *world;
  const double *drawn;
  uint64_t stream;
  int32_t **cell; /* by species, of each individual */
  int64_t *size;
  float *count; /* by species and bin */
  double sense[MOST_SENSES], *failure;
} Run;

/* A counter, mixed by one wide product (Wang's wyrand). */
static inline uint64_t random_bits(uint64_t *stream) {
  __uint128_t product = (__uint128_t)(*stream += 0xa0761d6478bd642full) * (*stream ^ 0xe7037ed1a0b428dbull);
  return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

/* fmax is a call, since it cares for NaN. */
static inline double larger(double a, double b) { return b > a ? b : a; }

static inline double uniform(Run *run) { return ((random_bits(&run->stream) >> 11) + 0.5) * 0x1p-53; }

static inline double evaluate(const Run *run, int32_t first_program, int32_t cell, double time) {
  const World *world = run->world;
  double stack[DEEPEST], *below = stack, top = 0;
  for (const Step *step = world->steps + world->program[first_program + world->habitat[cell]];; step++) {
    if (step->code == ADD_SCALED_SENSE) top += step->number * run->sense[step->index];
    else if (step->code == NUMBER) *below++ = top, top = step->number;
    else switch (step->code) {
      case END: return top;
      case FIELD: *below++ = top, top = world->fields[step->index * world->cells + cell]; break;
      case SENSE: *below++ = top, top = run->sense[step->index]; break;
      case DRAWN: *below++ = top, top = run->drawn[step->index]; break;
      case TIME: *below++ = top, top = time; break;
      case ADD: top += *--below; break;
      case MULTIPLY: top *= *--below; break;
      case DIVIDE: top = *--below / top; break;
      case POWER: top = pow(*--below, top); break;
      case MINIMUM: top = fmin(*--below, top); break;
      case MAXIMUM: top = fmax(*--below, top); break;
      case ATAN2: top = atan2(*--below, top); break;
      case WHERE: below -= 2, top = below[0] != 0 ? below[1] : top; break;
      case LESS: top = *--below < top; break;
      case LESS_EQUAL: top = *--below <= top; break;
      case GREATER: top = *--below > top; break;
      case GREATER_EQUAL: top = *--below >= top; break;
      case EQUAL: top = *--below == top; break;
      case NOT_EQUAL: top = *--below != top; break;
      default: top = FUNCTIONS[step->index](top);
    }
  }
}

/* The densities that are felt in a cell. */
static inline void look_round(Run *run, int32_t cell) {
  const World *world = run->world;
  for (int64_t n = 0; n < world->senses; n++) {
    const int32_t *row = world->sense_row + n * (world->bins + 1) + world->bin[cell];
    const float *count = run->count + world->sensed[n] * world->bins;
    float felt = 0;
#pragma omp simd reduction(+ : felt)
    for (int32_t at = row[0]; at < row[1]; at++) felt += world->sense_weight[at] * count[world->sense_bin[at]];
    run->sense[n] = felt;
  }
}

/* Fills in the running sums of a species' rates, and returns the last. A rate may be below zero by rounding. */
static inline double rates_at(Run *run, int64_t species, int32_t cell, double time, double scale, double *sums) {
  const World *world = run->world;
  double sum = 0;
  for (int32_t fate = world->first_fate[species]; fate < world->first_fate[species + 1]; fate++) {
    double rate = evaluate(run, world->fates[fate].rate, cell, time);
    if (run->failure && !(rate > -1e-6 * scale && rate < INFINITY) && run->failure[0] == FINE)
      memcpy(run->failure, (double[]){NEGATIVE_RATE, fate, cell, rate}, 4 * sizeof(double));
    *sums++ = sum += rate > 0 ? rate : 0;
  }
  return sum;
}

/* Where a jump from anywhere in a cell ends. The radii are listed by -256 log(share that goes further). */
static int32_t jump(Run *run, int32_t kernel, int32_t cell) {
  const World *world = run->world;
  const int32_t *row = world->pixel_row + cell;
  int64_t pixel = world->pixels[row[0] + (int64_t)(uniform(run) * (row[1] - row[0]))], landed = 0, stride = 1;
  double depth = fmin(-256 * log(uniform(run)), world->radii - 1.001), angle = 2 * M_PI * uniform(run);
  const double *radii = world->radius + kernel * world->radii + (int64_t)depth;
  double radius = radii[0] + (depth - floor(depth)) * (radii[1] - radii[0]);
  for (int64_t axis = world->dimension - 1; axis >= 0; axis--) {
    int64_t size = world->pixel_shape[axis], wraps = world->pixel_shape[world->dimension];
    double heading = world->dimension == 1 ? (angle < M_PI ? 1 : -1) : axis ? sin(angle) : cos(angle);
    double at = pixel / stride % size + uniform(run) + radius * heading / world->pixel_step[axis];
    at = floor(wraps ? at - size * floor(at / size) : at);
    if (at < 0 || at >= size) return LOST;
    landed += (int64_t)at * stride, stride *= size;
  }
  return world->pixel_cell[landed];
}

/* Where a fate's product settles, if it does. */
static inline int32_t settled(Run *run, const Fate *fate, int32_t cell, double time) {
  if (fate->product < 0) return LOST;
  if (fate->kernel < 0) return cell;
  if ((cell = jump(run, fate->kernel, cell)) == LOST) return LOST;
  look_round(run, cell);
  return uniform(run) < evaluate(run, fate->settles, cell, time) ? cell : LOST;
}

static inline void add(Run *run, int64_t species, int32_t cell) {
  const World *world = run->world;
  if (run->size[species] == world->room) {
    run->failure[0] = TOO_MANY;
    return;
  }
  run->cell[species][run->size[species]++] = cell;
  run->count[species * world->bins + world->bin[cell]]++;
}

/* The tables outgrow the cache. So a batch's slots are all found and fetched before any is read. */
static void move_once(Run *run, int64_t species, double chance) {
  const World *world = run->world;
  const int64_t *rows = world->move_row + species * (world->cells + 1);
  int32_t *cells = run->cell[species], any_lost = 0;
  int64_t size = run->size[species];
  uint64_t stream = run->stream;
  uint32_t least = chance * UINT32_MAX;
  for (int32_t *batch = cells; batch < cells + size; batch += BATCH) {
    int64_t count = cells + size - batch < BATCH ? cells + size - batch : BATCH;
    const Slot *slots[BATCH];
    uint32_t picks[BATCH];
    for (int64_t n = 0; n < count; n++) {
      uint64_t bits = random_bits(&stream);
      const int64_t *row = rows + batch[n];
      slots[n] = world->slots + row[0] + ((bits >> 32) * (uint64_t)(row[1] - row[0]) >> 32);
      picks[n] = bits;
      __builtin_prefetch(slots[n]);
    }
    for (int64_t n = 0; n < count; n++) {
      int32_t cell = slots[n]->to[picks[n] >= slots[n]->threshold];
      if (chance < 1) cell ^= (cell ^ batch[n]) & -((uint32_t)random_bits(&stream) >= least);
      any_lost |= batch[n] = cell;
    }
  }
  run->stream = stream;
  if (any_lost >= 0) return;
  run->size[species] = 0;
  for (int64_t n = 0; n < size; n++)
    if (cells[n] != LOST) cells[run->size[species]++] = cells[n];
}

/* What is left of a table's step is taken by that share of the individuals. */
static void move(Run *run, double length) {
  const World *world = run->world;
  for (int64_t species = 0; species < world->species; species++) {
    if (!world->table_step[species]) continue;
    float *count = run->count + species * world->bins;
    const int32_t *cells = run->cell[species];
    if (run->size[species] * 8 > world->bins) memset(count, 0, world->bins * sizeof *count);
    else for (int64_t n = 0; n < run->size[species]; n++) count[world->bin[cells[n]]] = 0;
    for (double left = length / world->table_step[species]; left > 1e-9; left--)
      move_once(run, species, left > 1 - 1e-9 ? 1 : left);
    for (int64_t n = 0; n < run->size[species]; n++) count[world->bin[cells[n]]]++;
  }
}

static void live(Run *run, double time, double end, double *bound) {
  const World *world = run->world;
  double sums[MOST_FATES];
  while (run->failure[0] == FINE) {
    double whole = 0;
    for (int64_t species = 0; species < world->species; species++) whole += run->size[species] * bound[species];
    uint64_t bits = random_bits(&run->stream);
    if (!whole || (time += world->waits[bits % WAITS] / whole) >= end) return;
    int64_t species = 0;
    if (world->species > 1)
      for (double pick = uniform(run) * whole; (pick -= run->size[species] * bound[species]) > 0;) species++;
    int64_t who = (bits >> 32) * (uint64_t)run->size[species] >> 32;
    int32_t cell = run->cell[species][who];
    look_round(run, cell);
    double rate = rates_at(run, species, cell, time, bound[species], sums);
    double pick = (((uint32_t)bits >> 12) + 0.5) * 0x1p-20 * larger(bound[species], rate);
    bound[species] = larger(bound[species], MARGIN * rate);
    if (pick >= rate) continue;
    const Fate *fate = world->fates + world->first_fate[species];
    for (const double *sum = sums; pick >= *sum; sum++) fate++;
    if (fate->leaves) {
      run->cell[species][who] = run->cell[species][--run->size[species]];
      run->count[species * world->bins + world->bin[cell]]--;
    }
    if ((cell = settled(run, fate, cell, time)) != LOST) add(run, fate->product, cell);
  }
}

static int64_t poisson(Run *run, double mean) {
  int64_t count = 0;
  for (; mean > 0; mean -= 30)
    for (double left = uniform(run) * exp(fmin(mean, 30)); left > 1; left *= uniform(run)) count++;
  return count;
}

/* Factors that add up to 1 or less are an individual's fates. Otherwise it is kept by its own, which `leaves`, up to 1;
 * and the rest are Poisson young. */
static void pulse(Run *run, double time, int32_t *after) {
  const World *world = run->world;
  double sums[MOST_FATES];
  for (int64_t species = 0, made = 0; species < world->species; species++)
    for (int64_t who = 0; who < run->size[species] && run->failure[0] == FINE; who++) {
      int32_t cell = run->cell[species][who], first = world->first_fate[species];
      look_round(run, cell);
      double whole = rates_at(run, species, cell, time, 1, sums), pick = uniform(run), before = 0;
      for (int32_t n = 0, is_kept = 0; n < world->first_fate[species + 1] - first; before = sums[n++]) {
        const Fate *fate = world->fates + first + n;
        double factor = sums[n] - before, own = fate->leaves && !is_kept ? fmin(factor, 1) : 0;
        is_kept |= own > 0;
        if (factor > world->room) made = world->room;
        else for (int64_t left = whole <= 1 + 1e-9 ? before <= pick && pick < sums[n] : (pick < own) + poisson(run, factor - own); left--; made++) {
          int32_t to = settled(run, fate, cell, time);
          if (to != LOST) after[fate->product * world->cells + to]++;
        }
        if (made >= world->room) run->failure[0] = TOO_MANY;
      }
    }
}

/* The highest rate in some cells, with nobody near and with a crowd. felt: those two rows of densities for each cell. */
static double first_bound(Run *run, int64_t species, double start, double end, int64_t probes, const int32_t *cells,
                          const double *felt) {
  double bound = 0, sums[MOST_FATES], *failure = run->failure;
  run->failure = NULL;
  for (int64_t n = 0; n < probes; n++) {
    memcpy(run->sense, felt + n * run->world->senses, run->world->senses * sizeof *felt);
    for (int part = 0; part <= (end > start ? 8 : 0); part++) {
      double rate = rates_at(run, species, cells[n], start + (end - start) * part / 8, 0, sums);
      if (rate < INFINITY) bound = fmax(bound, rate);
    }
  }
  run->failure = failure;
  return MARGIN * bound;
}

/* Takes some replicates from the start to the end in so many steps, or with none through a pulse.
 * counts: by replicate, species and cell. failure: its kind, and for a rate the fate, the cell and the value. */
void individuals(const World *world, int64_t replicates, const int64_t *rows, int32_t *counts, uint64_t *streams,
                 const double *drawn, double start, double end, int64_t steps, int64_t uses_time, int64_t probes,
                 const int32_t *probe_cells, const double *felt, int32_t *space, double *failure) {
  int32_t *cells[world->species];
  int64_t size[world->species], all = world->species * world->cells;
  double bound[world->species], step = steps ? (end - start) / steps : 0;
  float *count = malloc(world->species * world->bins * sizeof *count);
  for (int64_t n = 0; n < replicates && failure[0] == FINE; n++) {
    Run run = {world, drawn + n * world->draws, streams[rows[n]], cells, size, count, {0}, failure};
    int32_t *own = counts + rows[n] * all;
    memset(count, 0, world->species * world->bins * sizeof *count);
    for (int64_t species = 0; species < world->species; species++) {
      cells[species] = space + species * world->room, size[species] = 0;
      for (int32_t cell = 0; cell < world->cells; cell++)
        for (int32_t *left = own + species * world->cells + cell; *left; --*left) add(&run, species, cell);
      if (steps) bound[species] = first_bound(&run, species, start, uses_time ? end : start, probes, probe_cells, felt);
    }
    if (!steps) pulse(&run, start, own);
    for (int64_t done = 0; done < steps; done++) {
      move(&run, done ? step : step / 2);
      live(&run, start + done * step, start + (done + 1) * step, bound);
    }
    if (steps) {
      move(&run, step / 2);
      for (int64_t species = 0; species < world->species; species++)
        for (int64_t who = 0; who < size[species]; who++) own[species * world->cells + cells[species][who]]++;
    }
    streams[rows[n]] = run.stream;
  }
  free(count);
}

/* Vose's (1991) method, for each row of a sparse matrix of chances. `chances` is used up. */
void alias_tables(int64_t count, const int64_t *rows, const int32_t *targets, double *chances, Slot *slots) {
  for (int64_t row = 0; row < count; row++) {
    int64_t first = rows[row], last = rows[row + 1], large = first, small = first;
    for (int64_t at = first; at < last; at++)
      chances[at] *= last - first, slots[at] = (Slot){UINT32_MAX, {targets[at], targets[at]}};
    while (small < last && chances[small] >= 1) small++;
    for (int64_t at = small; at < last;) {
      while (large < last && chances[large] < 1) large++;
      if (large == last) break;
      slots[at].threshold = fmax(chances[at], 0) * 0x1p32, slots[at].to[1] = targets[large];
      chances[large] -= 1 - chances[at];
      if (chances[large] < 1 && large < small) at = large;
      else {
        do small++; while (small < last && chances[small] >= 1);
        at = small;
      }
    }
  }
}
