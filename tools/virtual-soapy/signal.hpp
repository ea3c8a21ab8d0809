// Samples, converters, oscillators and noise.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <complex>
#include <cstdint>
#include <random>
#include <vector>

namespace pc5virt {

using Sample = std::complex<float>;
using Samples = std::vector<Sample>;

constexpr double PI = 3.14159265358979323846;
constexpr float FULL_SCALE = 32767;

inline float amplitude(double db) { return static_cast<float>(std::pow(10.0, db / 20)); }

inline Sample phasor(double turns) {
    return std::polar(1.0f, static_cast<float>(2 * PI * (turns - std::round(turns))));
}

// The standard product guards against infinities, which keeps it from becoming vector code.
inline Sample times(Sample a, Sample b) {
    return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

inline void add_scaled(const Sample *input, Sample gain, Sample *sum, size_t count) {
    for (size_t n = 0; n < count; n++) sum[n] += times(input[n], gain);
}

// What a 16-bit converter makes of a value that it clips.
inline int16_t clipped(float value) {
    const float scaled = value * FULL_SCALE + (value < 0 ? -0.5f : 0.5f);
    const float capped = scaled < FULL_SCALE ? scaled : FULL_SCALE;
    return static_cast<int16_t>(capped > -FULL_SCALE ? capped : -FULL_SCALE);
}

// The same without the clipping, so that just over 1 becomes just over -1.
inline int16_t wrapped(float value) {
    return static_cast<int16_t>(std::abs(value) < 6e4f ? static_cast<int>(value * FULL_SCALE) : 0);
}

// Tones and noise are made in pieces of this length, each from a table and one phasor.
constexpr size_t PIECE = 256;

class Oscillator {
public:
    void tune(double turns_per_sample) {
        step_ = turns_per_sample;
        for (size_t n = 0; n < PIECE; n++) table_[n] = phasor(step_ * static_cast<double>(n));
    }

    // Adds a tone to samples that begin at index `first`, unless it lies outside their band.
    void add(long long first, float level, Sample *sum, size_t count) const {
        if (!in_band()) return;
        for (size_t n = 0; n < count; n += PIECE)
            add_scaled(table_.data(), level * at(first, n), sum + n, std::min(PIECE, count - n));
    }

    // Moves samples up by the tone's frequency.
    void shift(long long first, Sample *samples, size_t count) const {
        if (step_ == 0) return;
        for (size_t n = 0; n < count; n += PIECE) {
            const Sample start = in_band() ? at(first, n) : Sample();
            for (size_t k = 0; k < std::min(PIECE, count - n); k++)
                samples[n + k] = times(samples[n + k], times(table_[k], start));
        }
    }

private:
    bool in_band() const { return std::abs(step_) < 0.5; }
    Sample at(long long first, size_t n) const {
        return phasor(step_ * (static_cast<double>(first) + static_cast<double>(n)));
    }

    double step_ = 0;
    std::array<Sample, PIECE> table_{};
};

// Each piece comes from a random place in the table with a random phase, so nothing repeats at a
// steady lag.
class Noise {
public:
    Noise() : table_(TABLE + PIECE) {
        std::normal_distribution<float> normal(0, std::sqrt(0.5f));
        for (auto &sample : table_) sample = {normal(random_), normal(random_)};
    }

    void seed(uint64_t seed) { random_.seed(seed); }

    void add(float rms, Sample *sum, size_t count) {
        for (size_t n = 0; n < count; n += PIECE) {
            const uint64_t bits = random_();
            const Sample gain = rms * phasor(static_cast<double>(bits >> 32) * 0x1p-32);
            add_scaled(&table_[bits % TABLE], gain, sum + n, std::min(PIECE, count - n));
        }
    }

private:
    static constexpr size_t TABLE = 1 << 16;
    std::mt19937_64 random_;
    Samples table_;
};

}  // namespace pc5virt
