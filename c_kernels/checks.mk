# Checks of the C alone: its format, warnings, and the tests of c_kernels/tests under the sanitizers.
STRICT := -std=c99 -pedantic -Wall -Wextra -Wvla -Werror -Ic_kernels/include
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
KERNEL_SOURCES := $(wildcard c_kernels/src/*/*.c)
KERNEL_HEADERS := $(wildcard c_kernels/include/*.h c_kernels/src/*/*.h)
FORMATTED := $(KERNEL_SOURCES) $(KERNEL_HEADERS) $(wildcard c_kernels/tests/*.[ch] hil/csrc/*.[ch])
SANITIZED := $(KERNEL_SOURCES:c_kernels/src/%.c=build/sanitized/%.o)
C_TESTS := $(patsubst c_kernels/tests/%.c,build/sanitized/%,$(wildcard c_kernels/tests/test_*.c))

.PHONY: c-format c-warnings c-test
.SECONDARY: $(SANITIZED)

# Releases of clang-format differ in their output, so this one is named. CI always has it.
CLANG_FORMAT ?= clang-format-14
c-format:
	@if ls c_kernels/src/*/ | grep '^cl_'; then echo "only public headers start with cl_"; exit 1; fi
	@if command -v $(CLANG_FORMAT) > /dev/null || [ -n "$$CI" ]; then \
		$(CLANG_FORMAT) --dry-run --Werror $(FORMATTED); \
	else echo "the format of the C is not checked, since $(CLANG_FORMAT) is not installed"; fi

c-warnings:
	@$(CC) $(STRICT) -fsyntax-only $(KERNEL_SOURCES) $(wildcard hil/csrc/*.c)

c-test: $(C_TESTS)
	@for program in $^; do echo $$program; $$program || exit 1; done

# These are large once inlined, and instrumenting them is most of the build.
build/sanitized/estimation/filter%o build/sanitized/estimation/riccati%o: SANITIZE += -Og -fno-inline

build/sanitized/%.o: c_kernels/src/%.c $(KERNEL_HEADERS)
	@mkdir -p $(@D)
	@$(CC) $(STRICT) $(SANITIZE) -c $< -o $@

build/sanitized/test_%: c_kernels/tests/test_%.c $(wildcard c_kernels/tests/*.h) $(SANITIZED)
	@$(CC) $(STRICT) $(SANITIZE) $< $(SANITIZED) -lm -o $@

# `make cross` builds every kernel for a Cortex-M4 and prints the sizes. It fails if one has a
# variable of its own (data or bss) or calls the heap. The M4's own unit has only single precision,
# so doubles go through the compiler's library.
CROSS ?= arm-none-eabi-
CORTEX_M4 := -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard -Os -ffunction-sections
PORTABLE_SOURCES := $(filter-out %_avx2.c,$(KERNEL_SOURCES))
CROSSED := $(PORTABLE_SOURCES:c_kernels/src/%.c=build/cortex-m4/%.o)

.PHONY: cross
cross: $(CROSSED)
	@$(CROSS)size --totals $^ | awk '{ print } END { exit $$2 + $$3 != 0 }' \
		|| { echo "a kernel has a global variable"; exit 1; }
	@if $(CROSS)nm -A -u $^ | grep -Ew 'malloc|calloc|realloc|free'; then \
		echo "a kernel uses the heap"; exit 1; fi

build/cortex-m4/%.o: c_kernels/src/%.c $(KERNEL_HEADERS)
	@mkdir -p $(@D)
	@$(CROSS)gcc $(STRICT) $(CORTEX_M4) -c $< -o $@
