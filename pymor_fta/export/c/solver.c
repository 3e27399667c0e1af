/* ---- A dual active-set method, after Goldfarb and Idnani. Nothing rests on its accuracy. ----
 *
 * It minimises x'Hx / 2 + gradient'x under limits of the form row'x <= room. The rows of the `frame` are orthonormal in
 * H, and only the first `count` of them move the active limits. The `triangle` has those limits' rows in the frame.
 */

typedef struct {
    int size, *count, *iterations_left;
    double dependent; /* A row depends on the active ones if no more than this share of it is left. */
    double *frame, *triangle, *multipliers, *rooms, *x;
    fta_limit *active;
} solver;

enum { FAILED, ALREADY_KEPT, ADDED };
enum { MOST_SIZE = UNKNOWNS + STEADY_UNKNOWNS };

/* A limit that depends on the active ones counts as kept up to this share. */
static const double ACCEPTED = 1e-9;

/* No limit is active, and H is the identity. */
static void clear(const solver *q) {
    fill(q->frame, q->size * q->size, 0);
    for (int j = 0; j < q->size; j++) q->frame[j * q->size + j] = 1;
    *q->count = 0;
}

static void into_frame(const solver *q, const double *row, double *coordinates) {
    for (int j = 0; j < q->size; j++) coordinates[j] = dot(q->frame + j * q->size, row, q->size);
}

/* The combination of the rows of the frame from `first` on. */
static void out_of_frame(const solver *q, int first, const double *coordinates, double *x) {
    fill(x, q->size, 0);
    for (int j = first; j < q->size; j++) add(coordinates[j], q->frame + j * q->size, q->size, x);
}

/* H += penalty row row', while no limit is active. */
static void add_curvature(const solver *q, double penalty, const double *row) {
    double coordinates[MOST_SIZE], direction[MOST_SIZE];
    into_frame(q, row, coordinates);
    out_of_frame(q, 0, coordinates, direction);
    double root = sqrt(1 + penalty * dot(coordinates, coordinates, q->size));
    for (int j = 0; j < q->size; j++)
        add(-penalty * coordinates[j] / (root * (1 + root)), direction, q->size, q->frame + j * q->size);
}

/* From the first coordinates of a row to its coefficients in the active rows, in place. */
static void in_active_rows(const solver *q, double *x) {
    for (int j = *q->count - 1; j >= 0; j--) {
        x[j] /= q->triangle[j * q->size + j];
        add(-x[j], q->triangle + j * q->size, j, x);
    }
}

static void rotate(double cosine, double sine, double *restrict x, double *restrict y, int count) {
    for (int i = 0; i < count; i++) {
        double first = x[i];
        x[i] = cosine * first + sine * y[i];
        y[i] = cosine * y[i] - sine * first;
    }
}

static void drop(const solver *q, int dropped) {
    int size = q->size, count = --*q->count;
    for (int j = dropped; j < count; j++) {
        q->active[j] = q->active[j + 1], q->rooms[j] = q->rooms[j + 1], q->multipliers[j] = q->multipliers[j + 1];
        copy(q->triangle + (j + 1) * size, j + 2, q->triangle + j * size);
    }
    for (int j = dropped; j < count; j++) {
        double *pair = q->triangle + j * size + j, radius = length(pair, 2);
        double cosine = pair[0] / radius, sine = pair[1] / radius;
        for (int later = j; later < count; later++, pair += size) rotate(cosine, sine, pair, pair + 1, 1);
        rotate(cosine, sine, q->frame + j * size, q->frame + (j + 1) * size, size);
    }
}

/* The warm start: the minimiser under the new `rooms` of the active limits, less those that no longer press. */
static void restart(const solver *q, const double *gradient) {
    double coordinates[MOST_SIZE];
    for (int j = *q->count - 1; j >= 0; j--)
        if (!isfinite(q->rooms[j])) drop(q, j);
    for (int dropped = 1; dropped;) {
        into_frame(q, gradient, coordinates);
        for (int j = 0; j < q->size; j++) coordinates[j] = -coordinates[j];
        for (int j = 0; j < *q->count; j++) {
            const double *row = q->triangle + j * q->size;
            double fixed = (q->rooms[j] - dot(row, coordinates, j)) / row[j];
            q->multipliers[j] = coordinates[j] - fixed, coordinates[j] = fixed;
        }
        in_active_rows(q, q->multipliers);
        dropped = 0;
        for (int j = *q->count - 1; j >= 0; j--)
            if (!(q->multipliers[j] >= 0)) drop(q, j), dropped = 1;
    }
    out_of_frame(q, 0, coordinates, q->x);
}

/* A reflection leaves the new row one coordinate beyond the active ones. `direction` is that part of it. */
static void append(const solver *q, double *coordinates, double *direction, double rest) {
    int size = q->size, count = (*q->count)++;
    double diagonal = coordinates[count] > 0 ? -sqrt(rest) : sqrt(rest);
    copy(coordinates, count, q->triangle + count * size);
    q->triangle[count * size + count] = diagonal;
    coordinates[count] -= diagonal;
    add(-diagonal, q->frame + count * size, size, direction);
    double factor = 1 / (diagonal * coordinates[count]);
    for (int j = count; j < size; j++) add(factor * coordinates[j], direction, size, q->frame + j * size);
}

/* Move x until it keeps one more limit. Limits that stop pressing on the way are dropped. The caller's numbers are
 * accurate against `scale`. It fails if the limits conflict, or if no iterations are left. */
static int impose(const solver *q, fta_limit limit, const double *row, double room, double scale) {
    double coordinates[MOST_SIZE], shares[MOST_SIZE], direction[MOST_SIZE], multiplier = 0;
    if (dot(row, q->x, q->size) <= room) return ALREADY_KEPT;
    for (int is_first = 1; (*q->iterations_left)-- > 0; is_first = 0) {
        int count = *q->count, blocking = -1;
        into_frame(q, row, coordinates);
        double excess = dot(row, q->x, q->size) - room, whole = dot(coordinates, coordinates, q->size);
        double rest = dot(coordinates + count, coordinates + count, q->size - count), rise = INFINITY;
        if (rest > q->dependent * q->dependent * whole) rise = larger(0, excess) / rest;
        else if (is_first && excess <= ACCEPTED * scale * length(row, q->size)) return ALREADY_KEPT;
        int moves = isfinite(rise);

        copy(coordinates, count, shares);
        in_active_rows(q, shares);
        for (int j = 0; j < count; j++) {
            if (!(shares[j] > 0 && q->multipliers[j] < rise * shares[j])) continue;
            if (moves || shares[j] * length(q->triangle + j * q->size, j + 1) > q->dependent * sqrt(whole))
                rise = larger(0, q->multipliers[j]) / shares[j], blocking = j;
        }
        if (!isfinite(rise)) return FAILED;

        add(-rise, shares, count, q->multipliers);
        multiplier += rise;
        out_of_frame(q, count, coordinates, direction);
        if (moves) add(-rise, direction, q->size, q->x);
        if (blocking < 0) {
            q->active[count] = limit, q->rooms[count] = room, q->multipliers[count] = multiplier;
            append(q, coordinates, direction, rest);
            return ADDED;
        }
        drop(q, blocking);
    }
    return FAILED;
}
