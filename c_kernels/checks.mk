# Checks of the C alone: warnings, and the tests of c_kernels/tests under the sanitizers.
STRICT := -std=c99 -pedantic -Wall -Wextra -Wvla -Werror -Ic_kernels/include
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
KERNEL_SOURCES := $(wildcard c_kernels/src/*.c)
KERNEL_HEADERS := $(wildcard c_kernels/include/*.h c_kernels/src/*.h)
SANITIZED := $(KERNEL_SOURCES:c_kernels/src/%.c=build/sanitized/%.o)
C_TESTS := $(patsubst c_kernels/tests/%.c,build/sanitized/%,$(wildcard c_kernels/tests/test_*.c))

.PHONY: c-warnings c-test
.SECONDARY: $(SANITIZED)

c-warnings:
	$(CC) $(STRICT) -fsyntax-only $(KERNEL_SOURCES) $(wildcard hil/csrc/*.c)

c-test: $(C_TESTS)
	@for program in $^; do echo $$program; $$program || exit 1; done

build/sanitized/%.o: c_kernels/src/%.c $(KERNEL_HEADERS)
	@mkdir -p $(@D)
	$(CC) $(STRICT) $(SANITIZE) -c $< -o $@

build/sanitized/test_%: c_kernels/tests/test_%.c $(wildcard c_kernels/tests/*.h) $(SANITIZED)
	$(CC) $(STRICT) $(SANITIZE) $< $(SANITIZED) -lm -o $@
