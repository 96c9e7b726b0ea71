/* Weighted least squares with the largest normalised residual test, as a gridrig estimator. Its matrices are dense,
 * which does for some hundred buses.
 *
 *   cc -O2 -o wls wls.c -lm
 *
 *   estimators:
 *     theirs: {command: [./wls]}
 */
#define _POSIX_C_SOURCE 200809L
#include <complex.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct {
    const char *keyword;
    double *at;
    int count;
} Array;

static Array nodes = {.keyword = "nodes"}, row_node = {.keyword = "row_node"}, entry_i = {.keyword = "current_i"},
             entry_j = {.keyword = "current_j"}, entry_g = {.keyword = "current_g"}, entry_b = {.keyword = "current_b"},
             row = {.keyword = "row"}, quantity = {.keyword = "quantity"}, angle = {.keyword = "angle_rad"},
             z = {.keyword = "z"}, std_dev = {.keyword = "std_dev"}, reference = {.keyword = "reference"},
             start_vm = {.keyword = "start_vm_pu"}, start_va = {.keyword = "start_va_rad"};
static Array *const arrays[] = {&nodes, &row_node, &entry_i, &entry_j, &entry_g, &entry_b, &row,
                                &quantity, &angle, &z, &std_dev, &reference, &start_vm, &start_va};

static void *zeros(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) {
        fputs("out of memory\n", stderr);
        exit(1);
    }
    return memory;
}

/* Keeps the numbers of a line whose keyword is known. */
static void keep(char *line) {
    size_t length = strcspn(line, " \n");
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++) {
        Array *array = arrays[k];
        if (strlen(array->keyword) != length || strncmp(line, array->keyword, length)) continue;
        free(array->at);
        array->at = zeros(strlen(line) / 2, sizeof(double));
        array->count = 0;
        for (char *from = line + length, *to;; from = to) {
            double number = strtod(from, &to);
            if (to == from) break;
            array->at[array->count++] = number;
        }
    }
}

/* One row's residual and its derivatives by all angles and magnitudes, each over its sigma. */
static double linearise(int m, int n, const double complex *v, const double complex *y, double *a) {
    int own = (int)row_node.at[(int)row.at[m] - 1] - 1, kind = (int)quantity.at[m];
    int of_v = kind == 1 || kind == 4, of_s = kind == 3;
    double complex current = 0;
    for (int k = 0; k < n; k++) current += y[k] * v[k];
    double complex q = of_v ? v[own] : of_s ? v[own] * conj(current) : current;
    double complex d = cexp(-I * (kind > 3 ? carg(q) : angle.at[m])) / std_dev.at[m];
    for (int k = 0; k < n; k++) {
        double complex by_v = of_v ? 0 : (of_s ? conj(d * v[own]) : d) * y[k];
        if (k == own) by_v += of_v ? d : of_s ? d * conj(current) : 0;
        a[k] = creal(by_v * I * v[k]);
        a[n + k] = creal(by_v * v[k]) / cabs(v[k]);
    }
    for (int k = 0; k < reference.count; k++) a[(int)reference.at[k] - 1] = 0;
    return z.at[m] / std_dev.at[m] - creal(d * q);
}

/* Cholesky's factor, in place of the lower triangle. Returns 0 if the matrix is singular. */
static int factorise(int size, double *g) {
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j++) {
            double sum = g[i * size + j];
            for (int k = 0; k < j; k++) sum -= g[i * size + k] * g[j * size + k];
            if (i == j && !(sum > 1e-13 * g[i * size + i])) return 0;
            g[i * size + j] = i == j ? sqrt(sum) : sum / g[j * size + j];
        }
    return 1;
}

static void solve_lower(int size, const double *l, double *x) {
    for (int i = 0; i < size; i++) {
        for (int k = 0; k < i; k++) x[i] -= l[i * size + k] * x[k];
        x[i] /= l[i * size + i];
    }
}

/* Gauss-Newton without the bad rows. Returns 0 if it fails. *worst is a row that fails the test, or -1. */
static int estimate(int n, const double complex *y, const char *bad, double complex *v, int *worst) {
    int size = 2 * n, converged = 0;
    double *g = zeros((size_t)size * size, sizeof *g), *a = zeros(size, sizeof *a), *step = zeros(size, sizeof *step);
    for (int k = 0; k < n; k++) v[k] = start_vm.at[k] * cexp(I * start_va.at[k]);
    for (int iteration = 0; iteration < 30 && !converged; iteration++) {
        memset(g, 0, (size_t)size * size * sizeof *g);
        memset(step, 0, size * sizeof *step);
        for (int m = 0; m < row.count; m++) {
            if (bad[m]) continue;
            double residual = linearise(m, n, v, y + ((size_t)row.at[m] - 1) * n, a);
            for (int i = 0; i < size; i++) {
                step[i] += a[i] * residual;
                for (int j = 0; a[i] != 0 && j <= i; j++) g[i * size + j] += a[i] * a[j];
            }
        }
        for (int k = 0; k < reference.count; k++) g[((int)reference.at[k] - 1) * (size + 1)] = 1;
        if (!factorise(size, g)) break;
        solve_lower(size, g, step);
        converged = 1;
        for (int i = size - 1; i >= 0; i--) {
            for (int k = i + 1; k < size; k++) step[i] -= g[k * size + i] * step[k];
            step[i] /= g[i * size + i];
            converged &= fabs(step[i]) < 1e-8;
        }
        for (int k = 0; k < n; k++) v[k] = (cabs(v[k]) + step[n + k]) * cexp(I * (carg(v[k]) + step[k]));
    }
    double largest = 4;
    *worst = -1;
    for (int m = 0; converged && m < row.count; m++) {
        if (bad[m]) continue;
        double residual = linearise(m, n, v, y + ((size_t)row.at[m] - 1) * n, a), variance = 1;
        solve_lower(size, g, a);
        for (int i = 0; i < size; i++) variance -= a[i] * a[i];
        double score = fabs(residual) / sqrt(fmax(variance, 1e-6));
        if (score > largest) largest = score, *worst = m;
    }
    free(g), free(a), free(step);
    return converged;
}

static void answer(long number) {
    int n = (int)nodes.at[0], worst, converged;
    double complex *y = zeros((size_t)row_node.count * n, sizeof *y), *v = zeros(n, sizeof *v);
    char *bad = zeros(row.count, 1);
    for (int k = 0; k < entry_i.count; k++)
        y[((size_t)entry_i.at[k] - 1) * n + (size_t)entry_j.at[k] - 1] = entry_g.at[k] + I * entry_b.at[k];
    while ((converged = estimate(n, y, bad, v, &worst)) && worst >= 0) bad[worst] = 1;

    printf("answer %ld\n", number);
    if (converged) {
        printf("vm_pu");
        for (int k = 0; k < n; k++) printf(" %.17g", cabs(v[k]));
        printf("\nva_rad");
        for (int k = 0; k < n; k++) printf(" %.17g", carg(v[k]));
        printf("\nbad");
        for (int m = 0; m < row.count; m++)
            if (bad[m]) printf(" %d", (int)row.at[m]);
    } else {
        printf("gave_up the gain matrix is singular, or the iteration diverges");
    }
    printf("\nend\n");
    fflush(stdout);
    free(y), free(v), free(bad);
}

int main(void) {
    char *line = NULL;
    size_t room = 0;
    long snapshot = 0; /* the number of the one that is being read; 0 in a model */
    if (getline(&line, &room, stdin) < 0 || strcmp(line, "gridrig 1\n")) {
        fputs("this estimator speaks version 1\n", stderr);
        return 1;
    }
    while (getline(&line, &room, stdin) > 0) {
        if (strcmp(line, "end\n") == 0) {
            if (snapshot) answer(snapshot);
            snapshot = 0;
        } else if (sscanf(line, "snapshot %ld", &snapshot) != 1) {
            keep(line);
        }
    }
    free(line);
    return 0;
}
