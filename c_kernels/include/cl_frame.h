/* One CAN or CAN FD frame, as captures, the gateway, the codec and the journal all hold it.
 * 80 bytes without padding; rt/io/can/frames.py mirrors it. */
#ifndef CL_FRAME_H
#define CL_FRAME_H

#include <stdint.h>

#define CL_FRAME_EXTENDED 0x01 /* 29-bit identifier */
#define CL_FRAME_FD 0x02
#define CL_FRAME_BRS 0x04    /* bit-rate switch */
#define CL_FRAME_ESI 0x08    /* the sender is error passive */
#define CL_FRAME_REMOTE 0x10 /* `length` is what was asked for; there is no data */
#define CL_FRAME_ERROR 0x20  /* `id` holds SocketCAN's error class bits where they are known */
#define CL_FRAME_SENT 0x40   /* transmitted by the node that recorded it */

typedef struct {
    int64_t time; /* ns */
    uint32_t id;
    uint16_t flags;
    uint8_t channel; /* from 0; inside a run, the place of the bus in the app file */
    uint8_t length;  /* bytes of `data` in use; the rest are zero */
    uint8_t data[64];
} cl_frame;

#endif
