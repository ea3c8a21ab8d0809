// One connection to `pc5 air`, in the protocol that src/radio/air/wire.rs lays out.
#pragma once

#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <memory>

#include "options.hpp"
#include "signal.hpp"

namespace pc5virt {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "messages are sent as they lie");

struct Preamble {
    char magic[6] = {'p', 'c', '5', 'a', 'i', 'r'};
    uint16_t version = 1;
};

struct Hello {
    static constexpr uint64_t GNSS = 1, FULL_DUPLEX = 2;
    Preamble preamble;
    double sample_rate_hz = 0, center_frequency_hz = 0, bandwidth_hz = 0, slot_s = 0, ppm = 0;
    uint64_t flags = 0;
    char name[64] = {};

    bool operator==(const Hello &other) const { return !std::memcmp(this, &other, sizeof other); }
};

struct Welcome {
    Preamble preamble;
    int64_t start_unix_ns = 0, committed = 0;
    double ppm = 0, tx_full_scale_dbm = 0, rx_full_scale_dbm = 0, noise_power = 0;
    uint64_t noise_seed = 0;
    char refusal[192] = {};
};

struct Stretch {
    char mark[4] = {'s', 'p', 'a', 'n'};
    uint32_t count = 0;
    int64_t first = 0;
};

static_assert(sizeof(Hello) == 120 && sizeof(Welcome) == 256 && sizeof(Stretch) == 16);

class Socket {
public:
    explicit Socket(int descriptor) : descriptor(descriptor) {}
    Socket(const Socket &) = delete;
    ~Socket() {
        if (descriptor >= 0) close(descriptor);
    }

    const int descriptor;
};

// Every method throws if the air has gone. Samples count from the connection's start.
class AirLink {
public:
    Welcome welcome;

    AirLink(const std::string &address, const Hello &hello) : address_(address) {
        dial();
        append(&hello, sizeof hello);
        flush();
        read(&welcome, sizeof welcome);
        if (std::memcmp(&welcome.preamble, &hello.preamble, sizeof(Preamble)))
            fail("it does not speak this version of the protocol");
        if (welcome.refusal[0]) fail({welcome.refusal, strnlen(welcome.refusal, 192)});
    }

    bool has_news(int timeout_ms) const {
        pollfd wanted{socket_->descriptor, POLLIN, 0};
        return poll(&wanted, 1, timeout_ms) > 0;
    }

    // Waits for the next block of what the antenna hears.
    void receive(Samples &heard) {
        Stretch stretch;
        read(&stretch, sizeof stretch);
        if (std::memcmp(stretch.mark, Stretch().mark, 4) || stretch.first < received_ ||
            stretch.first - received_ > MAX_BLOCK || stretch.count > MAX_BLOCK)
            fail("its stream is out of step");
        const auto silent = static_cast<size_t>(stretch.first - received_);
        heard.resize(silent + stretch.count);
        std::fill_n(heard.begin(), silent, Sample());
        read(heard.data() + silent, stretch.count * sizeof(Sample));
        received_ = stretch.first + stretch.count;
    }

    // Queues a burst, or with no samples a commit, until `flush`.
    void send(int64_t first, const Sample *samples, size_t count) {
        Stretch stretch;
        stretch.count = static_cast<uint32_t>(count);
        stretch.first = first;
        append(&stretch, sizeof stretch);
        append(samples, count * sizeof(Sample));
    }

    void flush() {
        for (size_t done = 0; done < outbox_.size();)
            done += moved(
                ::send(socket_->descriptor, &outbox_[done], outbox_.size() - done, MSG_NOSIGNAL));
        outbox_.clear();
    }

private:
    static constexpr int64_t MAX_BLOCK = 1 << 20;

    [[noreturn]] void fail(const std::string &problem) const {
        refuse("no link to the air at " + address_ + ": " + problem,
               "start `pc5 air --listen " + address_ + "`, or correct air=HOST:PORT");
    }

    void dial() {
        const auto colon = address_.rfind(':');
        if (colon == std::string::npos) fail("the address has no port");
        auto host = address_.substr(0, colon);
        if (host.size() > 2 && host.front() == '[') host = host.substr(1, host.size() - 2);
        addrinfo hints{}, *found = nullptr;
        hints.ai_socktype = SOCK_STREAM;
        if (const int code = getaddrinfo(host.c_str(), &address_[colon + 1], &hints, &found))
            fail(gai_strerror(code));
        const std::unique_ptr<addrinfo, void (*)(addrinfo *)> owner(found, freeaddrinfo);
        for (; found; found = found->ai_next) {
            socket_ = std::make_unique<Socket>(socket(found->ai_family, SOCK_STREAM, 0));
            const int descriptor = socket_->descriptor, yes = 1;
            fcntl(descriptor, F_SETFD, FD_CLOEXEC);
            // A sound air stands still for only 2 s, when another node stalls.
            const timeval patience{10, 0};
            setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &yes, sizeof yes);
            setsockopt(descriptor, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
            setsockopt(descriptor, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
            if (connect(descriptor, found->ai_addr, found->ai_addrlen) == 0) return;
        }
        fail(std::strerror(errno));
    }

    // The bytes that a system call moved.
    size_t moved(ssize_t result) const {
        if (result == 0) fail("it hung up");
        if (result < 0 && errno != EINTR) fail(std::strerror(errno));
        return static_cast<size_t>(std::max<ssize_t>(result, 0));
    }

    void read(void *into, size_t size) {
        for (size_t done = 0; done < size;)
            done += moved(recv(socket_->descriptor, static_cast<char *>(into) + done, size - done,
                               MSG_WAITALL));
    }

    void append(const void *bytes, size_t size) {
        const auto *begin = static_cast<const char *>(bytes);
        outbox_.insert(outbox_.end(), begin, begin + size);
    }

    std::string address_;
    std::unique_ptr<Socket> socket_;
    std::vector<char> outbox_;
    int64_t received_ = 0;
};

}  // namespace pc5virt
