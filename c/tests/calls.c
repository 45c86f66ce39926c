/* Each call and each mistake that the example does not make. It takes the path of a new store. */
#include <assert.h>
#include <pagewell.h>
#include <string.h>

int main(int count, char **arguments) {
    const char *store = arguments[count - 1];
    pagewell_region *region, *other;
    assert(pagewell_region_open(store, "a", &region) == PAGEWELL_MISSING && !region);
    assert(pagewell_region_open("/", "a", &region) == PAGEWELL_FORMAT);
    assert(pagewell_region_open(NULL, "a", &region) == PAGEWELL_INVALID);
    assert(pagewell_region_create(store, "a", 5, 0, NULL) == PAGEWELL_INVALID);
    assert(pagewell_region_create(store, "\xff", 5, 0, &region) == PAGEWELL_INVALID);
    assert(pagewell_region_create(store, "a", 5, 1000, &region) == PAGEWELL_INVALID);
    assert(pagewell_region_create(store, "a", (size_t)-1, 0, &region) == PAGEWELL_FULL);
    assert(pagewell_region_create(store, "a", 5, 16384, &region) == PAGEWELL_OK);
    assert(pagewell_region_open(store, "a", &other) == PAGEWELL_BUSY && strstr(pagewell_error(), "has a writer"));

    memcpy(pagewell_region_data(region), "hello", 5);
    assert(pagewell_region_resize(region, 1 << 30) == PAGEWELL_OK && pagewell_region_size(region) == 1 << 30);
    assert(pagewell_region_commit(region) == PAGEWELL_OK);
    assert(pagewell_region_snapshot(region, "a") == PAGEWELL_EXISTS);
    assert(pagewell_region_branch(store, "a", "b", &other) == PAGEWELL_OK);
    assert(!strcmp((char *)pagewell_region_data(other), "hello"));
    pagewell_region_close(other);

    assert(pagewell_region_open_read_only(store, "b", &other) == PAGEWELL_OK);
    assert(pagewell_region_commit(other) == PAGEWELL_READ_ONLY && pagewell_region_commit(NULL) == PAGEWELL_INVALID);
    pagewell_region_close(other);
    pagewell_region_close(region);
    pagewell_region_close(NULL);
    return 0;
}
