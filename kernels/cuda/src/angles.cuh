// What surveying and tracking need of complex numbers.
#pragma once
#include "arithmetic.cuh"

__device__ inline float2 plus(float2 a, float2 b) { return {a.x + b.x, a.y + b.y}; }
__device__ inline float2 minus(float2 a, float2 b) { return {a.x - b.x, a.y - b.y}; }

constexpr float PI = 3.14159265f;

__device__ inline float2 phasor(float radians) {
  float2 turn;
  sincospif(radians * (1 / PI), &turn.y, &turn.x);
  return turn;
}

// a / |a|, or 1 if a is 0.
__device__ inline float2 unit(float2 a) {
  return power(a) > 0 ? scaled(a, 1 / sqrtf(power(a))) : float2{1, 0};
}
