// Checks the virtual device's manners through the real SoapySDR library.
// Usage: check AIR_ADDRESS SCRATCH_FILE, against a paced air. It waits for the board's own clock
// and leaves it wide margins, so the machine's speed does not matter.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Time.hpp>

#include <complex>
#include <fstream>
#include <iostream>
#include <memory>
#include <thread>

#define EXPECT(condition) \
    if (!(condition)) throw std::logic_error("line " + std::to_string(__LINE__) + ": " #condition)
#define EXPECT_THROWS(call) EXPECT(throws([&] { call; }))

namespace {

using Samples = std::vector<std::complex<float>>;
constexpr int TX = SOAPY_SDR_TX, RX = SOAPY_SDR_RX;
constexpr int TIMED = SOAPY_SDR_HAS_TIME, WHOLE = TIMED | SOAPY_SDR_END_BURST;
constexpr double RATE_HZ = 1.92e6;
constexpr long PATIENCE_US = 30'000'000;
// In samples: half a second.
constexpr long long MARGIN = 960'000;
std::string air, faults;

template <typename Call>
bool throws(Call call) {
    try {
        call();
    } catch (const std::exception &) {
        return true;
    }
    return false;
}

long long ns(long long ticks) { return SoapySDR::ticksToTimeNs(ticks, RATE_HZ); }

std::string arguments(const std::string &more) { return "driver=pc5virt,air=" + air + "," + more; }

// A board at its nominal gains, with a queue that no hiccup of the machine fills.
struct Radio {
    std::unique_ptr<SoapySDR::Device, void (*)(SoapySDR::Device *)> device;
    SoapySDR::Stream *rx = nullptr, *tx = nullptr;
    // The last read, and the tick of its first sample.
    Samples block;
    long long tick = 0;

    explicit Radio(const std::string &more)
        : device(SoapySDR::Device::make(arguments("num_recv_frames=4000," + more)),
                 SoapySDR::Device::unmake) {
        const bool lime = more.find("lime") != std::string::npos;
        for (const int direction : {RX, TX}) {
            device->setSampleRate(direction, 0, RATE_HZ);
            device->setFrequency(direction, 0, 2.4e9);
        }
        device->setGain(RX, 0, lime ? 30 : 40);
        device->setGain(TX, 0, lime ? 40 : 60);
    }

    SoapySDR::Device *operator->() const { return device.get(); }

    void start(const SoapySDR::Kwargs &args = {}) {
        rx = device->setupStream(RX, "CF32", {0}, args);
        tx = device->setupStream(TX, "CF32", {0}, args);
        device->activateStream(rx);
        device->activateStream(tx);
        EXPECT(read() > 0);
    }

    long long now() const { return SoapySDR::timeNsToTicks(device->getHardwareTime(), RATE_HZ); }

    void sleep_until(long long ticks) const {
        while (now() < ticks) std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }

    int read(long timeout_us = PATIENCE_US) {
        block.resize(1000);
        Samples second(block.size());
        void *buffers[] = {block.data(), second.data()};
        int flags = 0;
        long long time_ns = 0;
        const int result =
            device->readStream(rx, buffers, block.size(), flags, time_ns, timeout_us);
        block.resize(static_cast<size_t>(std::max(result, 0)));
        if (result > 0) tick = SoapySDR::timeNsToTicks(time_ns, RATE_HZ);
        return result;
    }

    // Reads until the timestamps break off, and returns by how much. Counts the errors on the way.
    long long next_jump(int &overflows) {
        for (long long due = tick + static_cast<long long>(block.size());;) {
            const int result = read();
            EXPECT(result > 0 || result == SOAPY_SDR_OVERFLOW);
            if (result < 0) overflows++;
            if (result > 0 && tick != due) return tick - due;
            due += std::max(result, 0);
        }
    }

    Samples hear(long long first, size_t count) {
        Samples heard;
        while (heard.size() < count) {
            EXPECT(read() > 0);
            for (size_t n = 0; n < block.size() && heard.size() < count; n++)
                if (tick + static_cast<long long>(n) >= first) heard.push_back(block[n]);
        }
        return heard;
    }

    void write(const Samples &samples, int flags, long long at) {
        for (size_t done = 0; done < samples.size();) {
            const void *buffers[] = {&samples[done]};
            int given = flags;
            const int taken =
                device->writeStream(tx, buffers, samples.size() - done, given,
                                    ns(at + static_cast<long long>(done)), PATIENCE_US);
            EXPECT(taken > 0);
            done += static_cast<size_t>(taken);
        }
    }

    int status(SoapySDR::Stream *stream, long timeout_us = PATIENCE_US) {
        size_t mask = 0;
        int flags = 0;
        long long time_ns = 0;
        return device->readStreamStatus(stream, mask, flags, time_ns, timeout_us);
    }
};

Samples burst(size_t len, float level) {
    Samples samples(len, level);
    samples.push_back(0);
    return samples;
}

bool near(std::complex<float> sample, float level) { return std::abs(sample - level) < 0.02; }

// 15 dB of leak makes a loopback of unit gain.
void bursts_come_back_on_time_and_the_last_sample_is_held(const std::string &manner) {
    Radio radio(manner + ",leak_db=15,tx_delay=37,chunk=random");
    radio.start();
    const long long at = radio.now() + MARGIN;
    radio.write(burst(5000, 0.5), WHOLE, at);
    radio.write(Samples(10, 1.2f), WHOLE, at + 6000);
    const Samples heard = radio.hear(at, 9000);
    EXPECT(near(heard[36], 0) && near(heard[37], 0.5) && near(heard[5036], 0.5));
    EXPECT(near(heard[5037], 0) && near(heard[8999], manner == "manner=lime" ? -0.8f : 1));
}

void one_board_hears_another_at_the_level_that_the_gains_give() {
    Radio sender("serial=a,ppm=2"), listener("serial=b,manner=lime");
    sender.start();
    listener.start();
    sender.write(Samples(10, 0.178f), SOAPY_SDR_END_BURST, 0);
    EXPECT(sender.status(sender.tx) == 0);
    // 23 dBm less 75 dB is -27 dBFS, and 2 ppm are 4.8 kHz.
    for (const auto &[gain_db, level] : {std::pair{30, 0.0447}, {36, 0.0892}}) {
        listener->setGain(RX, 0, gain_db);
        const Samples heard = listener.hear(listener.now() + 40'000, 4000);
        std::complex<double> sum;
        for (size_t n = 0; n < heard.size(); n++)
            sum += std::complex<double>(heard[n]) * std::polar(1.0, -2 * M_PI * 4800 * n / RATE_HZ);
        EXPECT(std::abs(std::abs(sum) / 4000 / level - 1) < 0.01);
    }
}

void a_usrp_rounds_clips_and_refuses() {
    Radio radio("master_clock_rate=30.72e6");
    radio->setSampleRate(TX, 0, 8e6);
    EXPECT(radio->getSampleRate(TX, 0) == 7.68e6);
    radio->setFrequency(RX, 0, 5.9e9, {{"OFFSET", "5e6"}});
    EXPECT(radio->getFrequency(RX, 0) == 5.9e9 && radio->getFrequency(RX, 0, "RF") == 5.905e9);
    radio->setFrequency(RX, 0, 7e9);
    EXPECT(radio->getFrequency(RX, 0) < 6.1e9);
    EXPECT_THROWS(radio->setClockSource("gpsdo"));
    radio.rx = radio->setupStream(RX, "CF32", {0, 1});
    EXPECT_THROWS(radio->setupStream(TX, "CF32", {0}));
    EXPECT_THROWS(radio->activateStream(radio.rx));
    radio->activateStream(radio.rx, TIMED, ns(radio.now() - 1));
    EXPECT(radio.read() == SOAPY_SDR_STREAM_ERROR && radio.read(1000) == SOAPY_SDR_TIMEOUT);
    const long long at = radio.now() + MARGIN;
    radio->activateStream(radio.rx, TIMED, ns(at));
    EXPECT(radio.read() == 1000 && radio.tick == at);
}

void a_usrp_reports_what_goes_wrong() {
    Radio radio("num_recv_frames=200,faults=" + faults);
    radio.start({{"underflow_policy", "next_burst"}});
    radio.write(burst(5000, 0.1f), WHOLE, radio.now());
    EXPECT(radio.status(radio.tx) == SOAPY_SDR_TIME_ERROR);
    radio.write(burst(100, 0.1f), TIMED, radio.now() + MARGIN);
    EXPECT(radio.status(radio.tx) == SOAPY_SDR_UNDERFLOW);
    int overflows = 0;
    EXPECT(radio.next_jump(overflows) > 0 && overflows == 1);
    std::ofstream(faults) << "overflow\n";
    EXPECT(radio.next_jump(overflows) >= 9600 && overflows == 2);
    radio->writeSetting("time_jump", "-0.25");
    long long jump = 0;
    do jump = radio.next_jump(overflows);
    while (jump > 0);
    EXPECT(jump < 0 && jump >= -480'000);
    radio->writeSetting("fault", "unplug 1000");
    EXPECT_THROWS(radio.read());
    EXPECT_THROWS(radio->getHardwareTime());
    radio.device.reset();
    EXPECT(SoapySDR::Device::enumerate(arguments("")).empty());
    EXPECT_THROWS(Radio(""));
}

void a_lime_keeps_its_troubles_quiet() {
    Radio radio("manner=lime,serial=l,leak_db=15");
    EXPECT_THROWS(radio->setFrequency(RX, 0, 5.9e9));
    EXPECT_THROWS(radio->setHardwareTime(0, "PPS"));
    radio->setFrequency(RX, 0, 2.4e9, {{"OFFSET", "5e6"}});
    EXPECT(radio->getFrequency(RX, 0, "RF") == 2.4e9);
    radio.start({{"latency", "0"}});
    EXPECT(radio.tick == 0 && radio->getStreamMTU(radio.rx) == 1020);
    EXPECT(radio.status(radio.tx) == SOAPY_SDR_UNDERFLOW);

    // Half a packet waits, and then an unstamped write makes all of it leave at once.
    radio.write(Samples(500, 0.5), TIMED, radio.now() + 1000 * MARGIN);
    for (const auto &sample : radio.hear(radio.now(), 20'000)) EXPECT(near(sample, 0));
    radio.write(Samples(10, 0.25), SOAPY_SDR_END_BURST, 0);
    EXPECT(near(radio.hear(radio.now() + 20'000, 1)[0], 0.25));

    radio->writeSetting("overflow", "");
    int overflows = 0;
    EXPECT(radio.next_jump(overflows) >= 9600 && overflows == 0);
    EXPECT(radio.status(radio.rx, 0) == SOAPY_SDR_OVERFLOW);
    EXPECT(radio.status(radio.rx, 0) == SOAPY_SDR_TIMEOUT);
    radio->activateStream(radio.rx, TIMED, 1000);
    EXPECT(radio.read() == SOAPY_SDR_TIME_ERROR && radio.read(2000) == SOAPY_SDR_TIMEOUT);

    radio->activateStream(radio.rx);
    radio->writeSetting("unplug", "0");
    while (radio.read(2000) > 0) {
    }
    EXPECT(radio.read(2000) == SOAPY_SDR_TIMEOUT);
    EXPECT_THROWS(radio->setGain(RX, 0, 0));
    radio.device.reset();
    Radio("manner=lime,serial=l").start();
}

// Two boards that are set to GNSS time agree on the tick at which a burst is on the air.
void gpsdos_bring_two_boards_onto_one_time() {
    Radio a("serial=a,ppm=20,gpsdo=0.3"), b("serial=b,ppm=-20,gpsdo=locked");
    for (Radio *radio : {&a, &b}) {
        (*radio)->setClockSource("gpsdo");
        (*radio)->setTimeSource("gpsdo");
        while ((*radio)->readSensor("gps_locked") != "true") radio->sleep_until(radio->now() + 1);
    }
    for (Radio *radio : {&a, &b}) {
        const auto second = [&] { return std::stoll((*radio)->readSensor("gps_time")); };
        for (long long last = second(); (*radio)->getHardwareTime("PPS") != last * 1'000'000'000;) {
            (*radio)->setHardwareTime((last + 1) * 1'000'000'000, "PPS");
            last = second();
        }
    }
    EXPECT(a->readSensor("gps_gprmc").find(",A,4808.2200,N,") != std::string::npos);
    a->writeSetting("gps_unlock", "1000");
    EXPECT(a->readSensor("gps_locked") == "false");
    a.start();
    b.start();
    const long long at = a.now() + MARGIN;
    a.write(burst(100, 0.9f), WHOLE, at);
    const Samples heard = b.hear(at - 1, 102);
    EXPECT(std::abs(heard[0]) < 0.1 && std::abs(heard[1]) > 0.2);
    EXPECT(std::abs(heard[100]) > 0.2 && std::abs(heard[101]) < 0.1);
}

void timestamps_can_run_at_the_wrong_rate() {
    Radio radio("serial=t,time_rate=2");
    radio.start();
    int overflows = 0;
    EXPECT(radio.next_jump(overflows) == 1000);
    EXPECT_THROWS(Radio("serial=u,time_rate=fast"));
}

}  // namespace

int main(int count, char **values) {
    if (count != 3) return 2;
    air = values[1];
    faults = values[2];
    try {
        bursts_come_back_on_time_and_the_last_sample_is_held("manner=uhd");
        bursts_come_back_on_time_and_the_last_sample_is_held("manner=lime");
        one_board_hears_another_at_the_level_that_the_gains_give();
        a_usrp_rounds_clips_and_refuses();
        a_usrp_reports_what_goes_wrong();
        a_lime_keeps_its_troubles_quiet();
        gpsdos_bring_two_boards_onto_one_time();
        timestamps_can_run_at_the_wrong_rate();
    } catch (const std::exception &error) {
        std::cerr << error.what() << '\n';
        return 1;
    }
}
