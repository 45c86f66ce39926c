/* Heat spreads along a rod from a warm spot. Each run takes a hundred more steps and keeps a snapshot, so
 * the simulation survives a crash, and can be looked at or branched as of any run.
 *
 *   heat STORE            one more run
 *   heat STORE SNAPSHOT   the temperature at the spot then */
#include <pagewell.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { CELLS = 1 << 24, SPOT = CELLS / 2, STEPS = 100 };

struct rod {
    uint64_t steps;
    double cells[CELLS];
};

static void check(pagewell_status status) {
    if (status != PAGEWELL_OK) {
        fprintf(stderr, "heat: %s\n", pagewell_error());
        exit(1);
    }
}

static void step(struct rod *rod) {
    size_t reach = ++rod->steps < SPOT - 1 ? rod->steps : SPOT - 2;
    double left = rod->cells[SPOT - reach - 1];
    for (size_t cell = SPOT - reach; cell <= SPOT + reach; cell++) {
        double own = rod->cells[cell];
        rod->cells[cell] = (left + 2 * own + rod->cells[cell + 1]) / 4;
        left = own;
    }
}

int main(int count, char **arguments) {
    pagewell_region *region;
    if (count == 3) {
        check(pagewell_region_open_read_only(arguments[1], arguments[2], &region));
    } else if (count != 2) {
        fputs("usage: heat STORE [SNAPSHOT]\n", stderr);
        return 2;
    } else {
        pagewell_status status = pagewell_region_create(arguments[1], "rod", sizeof(struct rod), 0, &region);
        check(status == PAGEWELL_EXISTS ? pagewell_region_open(arguments[1], "rod", &region) : status);
    }
    if (pagewell_region_size(region) != sizeof(struct rod)) {
        fputs("heat: that is not a rod\n", stderr);
        return 1;
    }

    struct rod *rod = (struct rod *)pagewell_region_data(region);
    if (count == 2) {
        char name[32];
        if (rod->steps == 0) rod->cells[SPOT] = 1000;
        for (int done = 0; done < STEPS; done++) step(rod);
        snprintf(name, sizeof name, "step %llu", (unsigned long long)rod->steps);
        check(pagewell_region_snapshot(region, name));
    }
    printf("step %llu: %.2f degrees\n", (unsigned long long)rod->steps, rod->cells[SPOT]);
    pagewell_region_close(region);
    return 0;
}
