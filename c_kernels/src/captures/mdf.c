#include <string.h>

#include "cl_binary_log.h"
#include "../common/little_endian.h"

static cl_mdf_group *find_group(cl_mdf_group *groups, size_t count, uint64_t id) {
    size_t low = 0, high = count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (groups[middle].id == id) return &groups[middle];
        if (groups[middle].id < id)
            low = middle + 1;
        else
            high = middle;
    }
    return NULL;
}

/* Moves each group's `end` on by its records, and copies them there if `sorted` is given. */
static cl_status walk(const uint8_t *data, size_t size, size_t id_bytes, cl_mdf_group *groups,
                      size_t group_count, uint8_t *sorted, size_t *used) {
    for (*used = 0; size - *used >= id_bytes;) {
        const uint8_t *record = data + *used + id_bytes;
        size_t left = size - *used - id_bytes;
        uint64_t id = 0;
        for (size_t i = 0; i < id_bytes; i++) id |= (uint64_t)data[*used + i] << 8 * i;
        cl_mdf_group *group = find_group(groups, group_count, id);
        if (!group) return CL_MALFORMED;
        if (group->variable && left < 4) break;
        uint64_t bytes = group->variable ? 4 + (uint64_t)read_u32(record) : group->record_bytes;
        if (bytes > left) break;
        if (sorted) memcpy(sorted + group->end, record, (size_t)bytes);
        group->end += (size_t)bytes;
        *used += id_bytes + (size_t)bytes;
    }
    return CL_OK;
}

cl_status cl_mdf_sort(const uint8_t *data, size_t size, size_t id_bytes, cl_mdf_group *groups,
                      size_t group_count, uint8_t *sorted, size_t *used) {
    if (id_bytes < 1 || id_bytes > 8) return CL_BAD_ARGUMENT;
    for (size_t i = 0; i < group_count; i++) groups[i].end = 0;
    walk(data, size, id_bytes, groups, group_count, NULL, used);
    for (size_t i = 0, start = 0; i < group_count; i++) {
        size_t bytes = groups[i].end;
        groups[i].start = groups[i].end = start;
        start += bytes;
    }
    return walk(data, size, id_bytes, groups, group_count, sorted, used);
}

void cl_mdf_untranspose(const uint8_t *data, size_t size, size_t record_bytes, uint8_t *records) {
    const size_t count = record_bytes ? size / record_bytes : 0, tile = 128; /* fits the cache */
    for (size_t first = 0; first < count; first += tile) {
        size_t end = count - first < tile ? count : first + tile;
        for (size_t byte = 0; byte < record_bytes; byte++)
            for (size_t i = first; i < end; i++)
                records[i * record_bytes + byte] = data[byte * count + i];
    }
    size_t done = count * record_bytes;
    memcpy(records + done, data + done, size - done);
}
