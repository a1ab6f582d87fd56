/* The peer of two benchmarks: RTRlib judging a list of routes.
 *
 *   rtrlib check VRPS.csv ROUTES     prints the number of invalid routes
 *   rtrlib lookup VRPS.csv ROUTES    first prints the nanoseconds of one lookup, in shuffled order
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <rtrlib/rtrlib.h>

struct route {
    struct lrtr_ip_addr address;
    uint32_t origin;
    uint8_t length;
};

static struct pfx_table table;

static void fail(const char *what) {
    fprintf(stderr, "rtrlib: cannot read %s\n", what);
    exit(1);
}

static FILE *open_file(const char *path) {
    FILE *file = fopen(path, "r");
    if (!file) fail(path);
    return file;
}

/* Returns what follows the prefix and its separator. */
static char *read_prefix(char *text, struct lrtr_ip_addr *address, uint8_t *length) {
    char *slash = strchr(text, '/');
    if (!slash) fail(text);
    *slash = 0;
    if (lrtr_ip_str_to_addr(text, address) != 0) fail(text);
    *length = strtoul(slash + 1, &text, 10);
    return text + 1;
}

static int is_invalid(const struct route *route) {
    enum pfxv_state state;
    pfx_table_validate(&table, route->origin, &route->address, route->length, &state);
    return state == BGP_PFXV_STATE_INVALID;
}

static void time_lookups(struct route *routes, size_t count) {
    for (size_t left = count; left > 1; left--) {
        size_t other = random() % left;
        struct route swapped = routes[other];
        routes[other] = routes[left - 1];
        routes[left - 1] = swapped;
    }
    clock_t least = 0;
    for (int run = 0; run < 3; run++) {
        clock_t started = clock();
        for (size_t at = 0; at < count; at++) is_invalid(&routes[at]);
        clock_t took = clock() - started;
        if (run == 0 || took < least) least = took;
    }
    printf("%.0f ", 1e9 * least / CLOCKS_PER_SEC / count);
}

int main(int count, char **arguments) {
    if (count != 4) fail("the arguments");
    char line[256], *rest;
    pfx_table_init(&table, NULL);
    FILE *file = open_file(arguments[2]);
    if (!fgets(line, sizeof line, file)) fail("the header");
    while (fgets(line, sizeof line, file)) {
        struct pfx_record record = {.asn = strtoul(line + 2, &rest, 10)};
        record.max_len = strtoul(read_prefix(rest + 1, &record.prefix, &record.min_len), NULL, 10);
        pfx_table_add(&table, &record);
    }

    int keeps = strcmp(arguments[1], "lookup") == 0;
    struct route route, *routes = NULL;
    size_t kept = 0, room = 0, invalid = 0;
    file = open_file(arguments[3]);
    while (fgets(line, sizeof line, file)) {
        route.origin = strtoul(read_prefix(line, &route.address, &route.length), NULL, 10);
        invalid += is_invalid(&route);
        if (keeps && kept == room && !(routes = realloc(routes, (room = 2 * room + 1) * sizeof route)))
            fail("so many routes");
        if (keeps) routes[kept++] = route;
    }
    if (keeps) time_lookups(routes, kept);
    printf("%zu\n", invalid);
    return 0;
}
