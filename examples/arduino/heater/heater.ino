// A heater on PWM pin 3, with a TMP36 temperature sensor on A0.
//
// 1. Upload this, and save what the serial monitor shows as run.csv. That is the step test.
// 2. Tune, and write heater.h beside this file:
//      python examples/08_lab_log.py run.csv --states T --inputs pwm --time millis --time-unit ms
//        --limits 0 255 --name heater --save examples/arduino/heater
// 3. Upload again. With heater.h there, it holds the set point.

#if __has_include("heater.h")
#include "heater.h"
#define TUNED
static heater_t controller;
#endif

const int HEATER_PIN = 3, SENSOR_PIN = A0;
const unsigned long PERIOD_MS = 1000;
const float SETPOINT = 45, HOTTEST = 80;

// The rows at rest before the first step are what show a dead time.
const int LEVELS[] = {0, 150, 60, 200, 100, 30, 170, 80};
const unsigned long SAMPLES_PER_LEVEL = 150;

static unsigned long sample, due;
static bool may_heat = true;

static float temperature() {
  long sum = 0;
  for (int i = 0; i < 16; ++i) sum += analogRead(SENSOR_PIN);
  return (float)sum / 16 * 500 / 1024 - 50;
}

static int control(float measured) {
#ifdef TUNED
  float power = 0;  // A bad sample leaves it at that.
  heater_step(&controller, &measured, &SETPOINT, &power);
  return (int)(power + 0.5f);
#else
  (void)measured;
  const unsigned long level = sample / SAMPLES_PER_LEVEL;
  return level < sizeof LEVELS / sizeof *LEVELS ? LEVELS[level] : 0;
#endif
}

void setup() {
  Serial.begin(115200);
#ifdef TUNED
  may_heat = heater_self_test() == 0;
  if (!may_heat) Serial.println("The self-test failed.");
  heater_reset(&controller);
#endif
  Serial.println("millis,T,pwm");
  due = millis();
}

void loop() {
  if ((long)(millis() - due) < 0) return;
  const float measured = temperature();
  if (measured > HOTTEST) may_heat = false;
  const int pwm = may_heat ? control(measured) : 0;
  analogWrite(HEATER_PIN, pwm);

  // Each row has a measurement, and the control that answered it.
  Serial.print(due);
  Serial.print(",");
  Serial.print(measured, 2);
  Serial.print(",");
  Serial.println(pwm);
  due += PERIOD_MS;
  ++sample;
}
