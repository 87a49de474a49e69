/* Turns the edges of a crank sensor into teeth of known angle.
 *
 * Sync is taken when a whole turn of edges fits the wheel; the first time, one gap must be seen
 * twice, so that another wheel cannot pass. From then on an edge that comes on time is a tooth.
 * Any other waits for the next few, and the explanation that gives the smoothest speed with the
 * fewest glitches and lost teeth is taken. If there is none, sync is dropped.
 *
 * An inductive sensor displaces the teeth on both sides of a gap. So a gap and its two neighbouring
 * intervals are judged as one, and those teeth are `exact` only while they prove to be in place.
 *
 * The caller owns the struct. Angles are in degrees from tooth 0, and times in ns. */
#ifndef CL_TEETH_H
#define CL_TEETH_H

#include <stddef.h>
#include <stdint.h>

#include "cl_status.h"

#define CL_TEETH_MOST 720
#define CL_TEETH_HISTORY 2048 /* over two turns, and a power of two */
#define CL_TEETH_PENDING 32

/* A tooth that passed. A NaN `speed` and `angle` say that sync was lost at `time`. */
typedef struct {
    int64_t time;
    double angle;  /* with its learned error; grows without wrapping */
    double speed;  /* rpm, the mean over the turn that ends here */
    int32_t index; /* on the wheel */
    int32_t exact; /* 1 if it may be used to interpolate the angle */
} cl_tooth;

typedef struct {
    double angle;
    double error;     /* true angle less `angle`; the caller may write it at any time */
    double reach;     /* angle to the next anchor, which is a tooth with no gap beside it */
    double smear;     /* beside a gap: the running mean of its displacement, in pitches */
    double roughness; /* a fading peak of how much the pace changed on reaching it */
    int64_t passed;   /* when it last did; INT64_MIN if that is not known */
    int32_t ahead;    /* teeth to the next anchor */
    int32_t behind;   /* teeth to the last anchor */
    uint8_t anchor, after_gap, in_place;
} cl_wheel_tooth;

typedef struct {
    uint32_t glitches, lost_teeth, sync_losses, stalls;
    uint32_t syncs; /* how often sync was taken */
    /* Rises when sync is taken and the turns since it was lost could not be counted. While it
     * stays the same, angles 720 degrees apart belong to the same stroke. */
    uint32_t epoch;
    int synced;
    int64_t deadline; /* while synced: with no edge by then, call cl_teeth_stall */

    int teeth, gaps, even;
    double pitch, longest_reach;
    cl_wheel_tooth wheel[CL_TEETH_MOST];

    int64_t history[CL_TEETH_HISTORY];
    uint32_t newest, kept, pending;

    int at;             /* the last anchor: its index, */
    int64_t time, turn; /* its time, and the whole turns before it */
    double pace, span;  /* ns per degree up to it, and over how many degrees */
    double trend;       /* how fast the pace has just been changing, for each degree */
    double speed;
    int doubted; /* since the last whole gap there was a fault that may have been misread */
} cl_teeth;

/* `angles` rise from 0 to below 360. Returns CL_BAD_ARGUMENT if they do not, or if `teeth` is not
 * from 2 to CL_TEETH_MOST. */
cl_status cl_teeth_init(cl_teeth *self, const double *angles, size_t teeth);

/* Takes `count` edges in order of time, and returns how many teeth it wrote to `out`, which needs
 * room for count + CL_TEETH_PENDING. An edge that is no later than the last is a glitch.
 * Costs O(1) for each edge in sync and O(teeth) out of it, and allocates nothing. */
size_t cl_teeth_feed(cl_teeth *self, const int64_t *edges, size_t count, cl_tooth *out);

/* Forgets all edges, when some are known to be missing or the crank turned backwards. Returns 1
 * and writes the loss to `out` if it was in sync, else 0. */
size_t cl_teeth_break(cl_teeth *self, cl_tooth *out);

/* The same, counted as a stall. */
size_t cl_teeth_stall(cl_teeth *self, cl_tooth *out);

#endif
