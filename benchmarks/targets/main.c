/* Runs rig.h on a bare ATmega328P or Cortex-M4F, for embedded.py. It prints the self-test's result,
   the state's size and the mean cost of a step. Without STEPS it has no controller, and the
   difference in size is the controller's flash. */
#include "rig.h"

#define COUNT 100

#ifdef __AVR__
#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>

static void put(char letter) {
    while (!(UCSR0A & 1 << UDRE0)) continue;
    UDR0 = letter;
}
static void begin(void) { UCSR0B = 1 << TXEN0, TCCR1B = 1 << CS11; }
static void start_clock(void) { TCNT1 = 0; }
static unsigned long read_clock(void) { return 8ul * TCNT1; }
static void end(void) { cli(); sleep_mode(); }
#else
#define REGISTER(address) (*(volatile unsigned long *)(address))

static void semihost(int call, const void *argument) {
    __asm__ volatile("mov r0, %0; mov r1, %1; bkpt 0xab" : : "r"(call), "r"(argument) : "r0", "r1", "memory");
}
static void put(char letter) { semihost(3, &letter); }
static void begin(void) { REGISTER(0xe000e014) = 0xffffff, REGISTER(0xe000e010) = 5; }
/* The emulator gives an instruction 1 ns, and SysTick counts down at 25 MHz. */
static unsigned long started;
static void start_clock(void) { started = REGISTER(0xe000e018); }
static unsigned long read_clock(void) { return 40 * ((started - REGISTER(0xe000e018)) & 0xffffff); }
static void end(void) { semihost(0x18, (const void *)0x20026); }

int main(void);
void _start(void) {
    REGISTER(0xe000ed88) = 0xf00000; /* turns the floating-point unit on */
    main();
}
__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))0x20010000, _start};
#endif

static void print(unsigned long value) {
    put('=');
    for (int shift = 28; shift >= 0; shift -= 4) put("0123456789abcdef"[value >> shift & 15]);
    put('\n');
}

/* Through a pointer, the step stays one function of its own, as it would in a real program. */
#ifdef STEPS
static int (*volatile step)(rig_t *, const float *, const float *, float *) = rig_step;
#endif

__attribute__((noinline)) int main(void) {
    unsigned long cost = 0;
    int failed = 0;
    begin();
#ifdef SELF_TEST
    failed = rig_self_test();
#endif
#ifdef STEPS
    {
        static const float wobble[] = {0.001f, -0.002f, 0.0015f, -0.0005f};
        rig_t state;
        float y[SENSORS], setpoint[SENSORS], u[1];
        rig_reset(&state);
        for (int count = -1; count < COUNT; ++count) {
            for (int i = 0; i < SENSORS; ++i)
                setpoint[i] = i ? 0.0f : REST, y[i] = setpoint[i] + wobble[(count + i + 1) % 4];
            start_clock();
            failed |= step(&state, y, setpoint, u);
            if (count >= 0) cost += read_clock();
        }
    }
#else
    start_clock();
    cost = read_clock();
#endif
    print(failed), print(sizeof(rig_t)), print(cost / COUNT);
    end();
    return 0;
}
