/* ---- Vectors, and the matrices of the tables ---- */

static double larger(double a, double b) { return b < a ? a : b; }
static double smaller(double a, double b) { return b > a ? a : b; }
static double clipped(double value, double lower, double upper) { return smaller(larger(lower, value), upper); }
static double sign_of(int side) { return 2 * side - 1; }

static void fill(double *x, int count, double value) {
    for (int i = 0; i < count; i++) x[i] = value;
}

static void copy(const double *from, int count, double *to) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* Four sums let the processor work on four products at once. */
static inline double dot(const double *x, const double *y, int count) {
    double sums[4] = {0, 0, 0, 0};
    for (; count >= 4; count -= 4, x += 4, y += 4)
        for (int i = 0; i < 4; i++) sums[i] += x[i] * y[i];
    for (; count > 0; count--) sums[0] += *x++ * *y++;
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

static double length(const double *x, int count) { return sqrt(dot(x, x, count)); }

/* y += factor x */
static inline void add(double factor, const double *restrict x, int count, double *restrict y) {
    if (factor == 0) return;
    for (; count >= 4; count -= 4, x += 4, y += 4)
        for (int i = 0; i < 4; i++) y[i] += factor * x[i];
    for (; count > 0; count--) *y++ += factor * *x++;
}

/* Past its end, a table repeats its last row. */
static inline double entry(matrix table, int row, int column) {
    span own = spans[table.start + (row < table.rows ? row : table.rows - 1)];
    column -= own.first_column;
    return column >= 0 && column < own.count ? numbers[own.start + column] : 0;
}

static matrix block_of(matrix table, int block, int rows) { return (matrix){table.start + block * rows, rows}; }

static inline double row_dot(matrix table, int row, const double *x) {
    span own = spans[table.start + row];
    return dot(numbers + own.start, x + own.first_column, own.count);
}

static inline void add_row(double factor, matrix table, int row, double *y) {
    span own = spans[table.start + row];
    add(factor, numbers + own.start, own.count, y + own.first_column);
}

/* y = base + table x. The base may be y, or NULL for zero. */
static void multiply(matrix table, const double *x, const double *base, double *y) {
    for (int row = 0; row < table.rows; row++) y[row] = row_dot(table, row, x) + (base ? base[row] : 0);
}

/* y += factor table' x */
static void add_transposed(double factor, matrix table, const double *x, double *y) {
    for (int row = 0; row < table.rows; row++)
        if (x[row] != 0) add_row(factor * x[row], table, row, y);
}

static double length_of_product(matrix table, const double *x) {
    double square = 0;
    for (int row = 0; row < table.rows; row++) {
        double value = row_dot(table, row, x);
        square += value * value;
    }
    return sqrt(square);
}
