/* Pagewell's persistent regions: memory that outlives the process, under a budget, with snapshots.
 *
 * Link with -lpagewell_c. The budget comes from PAGEWELL_MEMORY when the first region is opened.
 * `store` is the path of a folder. A name is UTF-8 text of 1 to 1,024 bytes.
 *
 * Two things end the process, with one line and status 125: a wrong PAGEWELL_ setting, and with the
 * uffd backend a block that turns out to be damaged when it is touched.
 *
 * Any thread may call these, but only one at a time for one region. Do not unmap, protect, lock or
 * advise a region's memory. A forked child can read it, and cannot commit. */
#ifndef PAGEWELL_H
#define PAGEWELL_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct pagewell_region pagewell_region;

/* Later releases may add others. */
typedef enum pagewell_status {
    PAGEWELL_OK = 0,
    PAGEWELL_IO = 1,      /* the system has refused something */
    PAGEWELL_FORMAT = 2,  /* the folder is not a store */
    PAGEWELL_MISSING = 3, /* nothing has that name */
    PAGEWELL_EXISTS = 4,  /* something has that name already */
    PAGEWELL_BUSY = 5,    /* the region has a writer */
    PAGEWELL_INVALID = 6, /* a wrong argument */
    PAGEWELL_DAMAGED = 7, /* what is stored is not what was written */
    PAGEWELL_FULL = 8,    /* the disk, the address space, or a documented limit */
    PAGEWELL_NEWER = 9,   /* the store is of a later release */
    PAGEWELL_READ_ONLY = 10 /* a snapshot, or a region in a forked child */
} pagewell_status;

/* One line on this thread's last failure. It lasts until the next one. */
const char *pagewell_error(void);

/* Each of these four sets *region, to NULL on failure. */

/* Makes a region of `bytes` zeros, and the store if that is missing. `block_bytes` is a power of two
 * from 16 KiB to 2 MiB, or 0 for the default. */
pagewell_status pagewell_region_create(const char *store, const char *name, size_t bytes,
                                       size_t block_bytes, pagewell_region **region);
/* Opens a region at its last commit, as its one writer. */
pagewell_status pagewell_region_open(const char *store, const char *name, pagewell_region **region);
/* Opens a snapshot, or the last commit of a region. Its memory must not be written, and nothing
 * checks that: such a write is never stored. */
pagewell_status pagewell_region_open_read_only(const char *store, const char *name,
                                               pagewell_region **region);
/* Makes the region `name` from a snapshot, or from the last commit of a region. */
pagewell_status pagewell_region_branch(const char *store, const char *from, const char *name,
                                       pagewell_region **region);

/* Its memory, aligned to 2 MiB. The address may differ each time it is opened, and after a resize:
 * store offsets in it, not pointers. */
void *pagewell_region_data(pagewell_region *region);
size_t pagewell_region_size(const pagewell_region *region);

/* Cuts it short, or adds zeros. Nothing may use its memory meanwhile. */
pagewell_status pagewell_region_resize(pagewell_region *region, size_t bytes);
/* Makes all changes durable, at once. Nothing may write to its memory meanwhile. After a failure the
 * changes are still there, and it can be tried again. */
pagewell_status pagewell_region_commit(pagewell_region *region);
/* Commits, and keeps that state under a new name too. */
pagewell_status pagewell_region_snapshot(pagewell_region *region, const char *name);
/* Gives up the changes since the last commit. It takes NULL too. */
void pagewell_region_close(pagewell_region *region);

#ifdef __cplusplus
}
#endif

#endif
