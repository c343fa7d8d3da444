// A SoapySDR module, driver=otatest, that keeps UHD's rules on rates and timed starts and injects faults.
//
// Its clock advances as samples are read, so that tests do not depend on the machine's load. Arguments:
//   type=b200|x300|n3xx|x4xx, serial or addr (addr0, addr1), master_clock_rate: as UHD takes them
//   type=plain      a one-channel device with no clock
//   wiring=dft|combined|cables, skewed=1 (chain c is c samples late, 0.5c dB weak and 0.7c rad ahead)
//   faults=KIND@N+KIND@N   at the Nth frame of samples read; see `due`
//   starved=1       every burst underflows
//   no_ref=1, no_pps=1, stuck_rate=1, rate_slips=1 (as a stream is made), fast_stamps=1, log=PATH
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <algorithm>
#include <chrono>
#include <cmath>
#include <complex>
#include <condition_variable>
#include <deque>
#include <fstream>
#include <mutex>
#include <sstream>

namespace {
using Sample = std::complex<float>;
using Kwargs = SoapySDR::Kwargs;
using Lock = std::unique_lock<std::mutex>;
using Tick = long long;
constexpr size_t FIFO_PACKETS = 16;
constexpr Tick PACKET = 5000, OVERFLOW_GAP = 50000, HISTORY = 16;

struct Stream {
    int direction;
    std::vector<size_t> channels;
};
struct Packet {
    Tick start, count;
    std::vector<Sample> samples;
};

class Usrp : public SoapySDR::Device {
    Kwargs args;
    std::string type, clockSource = "internal", timeSource = "internal";
    size_t chains, streamed[2] = {};
    double masterClock, rate = 1e6, frequency[2][8] = {}, gain[2][8] = {};
    std::string antenna[2] = {"TX/RX", "RX2"};
    mutable std::mutex mutex;
    std::condition_variable changed;
    std::deque<Packet> packets;
    std::deque<int> events;
    std::vector<std::pair<std::string, Tick>> faults;
    Tick now = 0, txNext = 0, rxNext = 0, rxLeft = 0, delivered = 0;
    bool inBurst = false, dropping = false, listening = false, lateStart = false;
    bool unplugged = false, silent = false, commandTime = false;
    unsigned random = 1;

    std::string arg(const std::string &key, const std::string &absent = "") const {
        return args.count(key) ? args.at(key) : absent;
    }
    void note(const std::string &line) const {
        if (args.count("log")) std::ofstream(arg("log"), std::ios::app) << line << "\n";
    }
    bool due(const std::string &kind) {
        for (auto fault = faults.begin(); fault != faults.end(); ++fault)
            if (fault->first == kind && delivered >= fault->second * Tick(rate / 100)) {
                faults.erase(fault);
                return true;
            }
        return false;
    }
    Tick ticks(long long ns) const { return std::llround(ns * 1e-9 * rate); }
    long long nanoseconds(Tick t) const { return std::llround(t * 1e9 / rate); }
    float noise() {
        random = random * 1664525u + 1013904223u;
        return (float(random >> 8) / (1 << 24) - 0.5f) * 2e-3f;
    }
    Sample response(size_t chain) const {
        return args.count("skewed") ? std::polar(std::pow(10.f, -0.025f * chain), 0.7f * chain) : Sample(1);
    }
    Sample path(size_t r, size_t t) const {
        const std::string wiring = arg("wiring", "dft");
        const double level = std::pow(10, (gain[0][t] + gain[1][r] - std::stod(arg("loss", "66"))) / 20);
        Sample h = std::polar(1 / std::sqrt(float(chains)), float(2 * M_PI * r * t / chains));
        if (wiring != "dft") h = wiring == "combined" ? 0.35f : float(r == t);
        return h * float(level) * response(t) * std::conj(response(r));
    }

public:
    explicit Usrp(const Kwargs &given) : args(given), type(arg("type", "plain")) {
        const std::map<std::string, std::vector<double>> clocks = {
            {"x300", {200e6, 184.32e6}}, {"n3xx", {125e6, 122.88e6, 153.6e6}}, {"x4xx", {250e6, 245.76e6}}};
        chains = (type == "plain" ? 1 : type == "b200" || type == "x300" ? 2 : 4) * (1 + args.count("addr1"));
        masterClock = clocks.count(type) ? clocks.at(type)[0] : 16e6;
        if (args.count("master_clock_rate")) masterClock = std::stod(arg("master_clock_rate"));
        if (clocks.count(type) ? !std::count(clocks.at(type).begin(), clocks.at(type).end(), masterClock)
                               : masterClock < 5e6 || masterClock > 61.44e6)
            throw std::runtime_error("invalid master clock rate");
        std::istringstream list(arg("faults"));
        for (std::string item; std::getline(list, item, '+');)
            faults.emplace_back(item.substr(0, item.find('@')), std::stoll(item.substr(item.find('@') + 1)));
        note("open");
    }
    ~Usrp() { note("close"); }

    std::string getHardwareKey() const { return "emulated " + type; }
    size_t getNumChannels(int) const { return chains; }
    double getMasterClockRate() const { return type == "plain" ? 0 : masterClock; }
    void setSampleRate(int, size_t, double wanted) {
        if (args.count("stuck_rate")) return;
        rate = type == "plain" ? wanted : masterClock / std::max(1.0, std::round(masterClock / wanted));
    }
    double getSampleRate(int, size_t) const { return rate; }
    void setFrequency(int direction, size_t channel, double wanted, const Kwargs &options) {
        frequency[direction][channel] = std::min(wanted, 4e9);
        note(std::string(commandTime ? "timed tune" : "tune") + (options.count("OFFSET") ? " offset" : ""));
    }
    double getFrequency(int direction, size_t channel) const { return frequency[direction][channel]; }
    SoapySDR::Range getGainRange(int, size_t) const { return {0, 89.75}; }
    void setGain(int direction, size_t channel, double wanted) {
        Lock lock(mutex);
        if (unplugged) throw std::runtime_error("usb transfer failed");
        gain[direction][channel] = wanted;
        if (direction == SOAPY_SDR_TX) note("gain " + std::to_string(channel) + " " + std::to_string(int(wanted)));
    }
    double getGain(int direction, size_t channel) const { return gain[direction][channel]; }
    void setAntenna(int direction, size_t, const std::string &name) {
        if (name == "TX/RX" || name == "RX2") antenna[direction] = name;
    }
    std::string getAntenna(int direction, size_t) const { return antenna[direction]; }

    void setClockSource(const std::string &source) { clockSource = source; }
    std::string getClockSource() const { return clockSource; }
    void setTimeSource(const std::string &source) { timeSource = source; }
    std::string getTimeSource() const { return timeSource; }
    std::vector<std::string> listSensors() const { return {"ref_locked"}; }
    std::string readSensor(const std::string &) const { return args.count("no_ref") ? "false" : "true"; }
    bool hasHardwareTime(const std::string &) const { return type != "plain"; }
    long long getHardwareTime(const std::string &) const {
        Lock lock(mutex);
        return nanoseconds(inBurst ? now : std::max(now, txNext));
    }
    void setHardwareTime(long long ns, const std::string &what) {
        if (what == "CMD") {
            commandTime = ns != 0;
            return;
        }
        if (what == "UNKNOWN_PPS" && args.count("no_pps")) throw std::runtime_error("no PPS detected");
        // SoapyUHD's setters reach only the first unit, so the others need the device arguments.
        if (args.count("addr1") && (what != "UNKNOWN_PPS" || arg("clock_source") != "external" ||
                                    arg("time_source") != "external"))
            throw std::runtime_error("the units' times differ");
        now = ticks(ns);
    }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &channels,
                                  const Kwargs &) {
        if (format != "CF32") throw std::runtime_error("unknown format");
        if (type == "b200" && channels.size() * masterClock > 61.44e6)
            throw std::runtime_error("master clock too fast for two channels");
        streamed[direction] = channels.size();
        if (type == "b200" && streamed[0] + streamed[1] == 3)
            throw std::runtime_error("two channels one way need two the other way");
        if (args.count("rate_slips")) rate *= 2;
        return reinterpret_cast<SoapySDR::Stream *>(new Stream{direction, channels});
    }
    void closeStream(SoapySDR::Stream *handle) { delete reinterpret_cast<Stream *>(handle); }

    int activateStream(SoapySDR::Stream *handle, int flags, long long ns, size_t count) {
        const Stream &stream = *reinterpret_cast<Stream *>(handle);
        if (stream.direction == SOAPY_SDR_TX) return 0;
        Lock lock(mutex);
        const bool timed = flags & SOAPY_SDR_HAS_TIME;
        if (type == "plain" && (flags || count)) return SOAPY_SDR_NOT_SUPPORTED;
        if (!timed && stream.channels.size() > 1) throw std::runtime_error("stream now on multiple channels");
        rxNext = timed ? ticks(ns) : now;
        rxLeft = count ? Tick(count) : -1;
        lateStart = rxNext < now || due("late_rx");
        listening = true;
        return 0;
    }
    int deactivateStream(SoapySDR::Stream *handle, int, long long) {
        Lock lock(mutex);
        if (reinterpret_cast<Stream *>(handle)->direction == SOAPY_SDR_RX) listening = false;
        changed.notify_all();
        return 0;
    }

    int writeStream(SoapySDR::Stream *handle, const void *const *buffers, size_t offered, int &flags, long long ns,
                    long timeoutUs) {
        const Stream &stream = *reinterpret_cast<Stream *>(handle);
        Lock lock(mutex);
        if (unplugged) throw std::runtime_error("usb transfer failed");
        if (flags & SOAPY_SDR_HAS_TIME) {
            if (inBurst || type == "plain") throw std::runtime_error("a time inside a burst");
            dropping = ticks(ns) < std::max(now, txNext) || due("late_tx");
            txNext = ticks(ns);
            if (dropping) events.push_back(SOAPY_SDR_TIME_ERROR);
        } else if (!inBurst) {
            if (type != "plain") throw std::runtime_error("a burst without a time");
            txNext = now;
        }
        auto room = [&] { return packets.size() < FIFO_PACKETS || (!listening && type != "plain"); };
        if (!changed.wait_for(lock, std::chrono::microseconds(listening ? timeoutUs : 5000), room)) {
            if (listening) return SOAPY_SDR_TIMEOUT;
            advance(txNext - PACKET);
        }
        if (!inBurst) note("burst");
        for (const auto &fault : {std::make_pair("underflow", SOAPY_SDR_UNDERFLOW), {"corrupt_tx", SOAPY_SDR_CORRUPTION}})
            if (due(fault.first)) events.push_back(fault.second);
        if (!inBurst && args.count("starved")) events.push_back(SOAPY_SDR_UNDERFLOW);
        const Tick count = std::min(Tick(offered), PACKET);
        if (!dropping) {
            packets.push_back({txNext, count, std::vector<Sample>(chains * count)});
            for (size_t i = 0; i < stream.channels.size(); i++)
                std::copy_n(static_cast<const Sample *>(buffers[i]), count,
                            &packets.back().samples[stream.channels[i] * count]);
        }
        txNext += count;
        inBurst = !((flags & SOAPY_SDR_END_BURST) && count == Tick(offered));
        if (!inBurst) events.push_back(0), note("end of burst");
        flags = 0;
        changed.notify_all();
        return count;
    }

    int readStreamStatus(SoapySDR::Stream *handle, size_t &, int &flags, long long &, long) {
        Lock lock(mutex);
        if (reinterpret_cast<Stream *>(handle)->direction == SOAPY_SDR_RX || type == "plain")
            return SOAPY_SDR_NOT_SUPPORTED;
        if (events.empty()) return SOAPY_SDR_TIMEOUT;
        const int event = events.front();
        events.pop_front();
        flags = event ? 0 : SOAPY_SDR_END_BURST;
        return event;
    }

    int readStream(SoapySDR::Stream *handle, void *const *buffers, size_t wanted, int &flags, long long &ns,
                   long timeoutUs) {
        const Stream &stream = *reinterpret_cast<Stream *>(handle);
        Lock lock(mutex);
        if ((unplugged |= due("unplug"))) throw std::runtime_error("usb transfer failed");
        if ((silent |= due("silence"))) listening = false;
        if (lateStart) return lateStart = listening = false, SOAPY_SDR_STREAM_ERROR;
        if (due("broken_chain")) return listening = false, SOAPY_SDR_STREAM_ERROR;
        if (due("timeout")) listening = false;
        if (!listening || !rxLeft) return SOAPY_SDR_TIMEOUT;
        for (const auto &fault : {std::make_pair("overflow", SOAPY_SDR_OVERFLOW), {"corrupt_rx", SOAPY_SDR_CORRUPTION}})
            if (due(fault.first)) {
                consume(OVERFLOW_GAP);
                return fault.second;
            }
        Tick count = std::min(Tick(wanted), rxLeft < 0 ? 2 * PACKET : std::min(rxLeft, 2 * PACKET));
        advance(rxNext);
        if (!changed.wait_for(lock, std::chrono::microseconds(timeoutUs), [&] { return !inBurst || txNext > rxNext; }))
            return SOAPY_SDR_TIMEOUT;
        if (inBurst) count = std::min(count, txNext - rxNext);
        for (size_t i = 0; i < stream.channels.size(); i++)
            receive(stream.channels[i], static_cast<Sample *>(buffers[i]), count);
        flags = type == "plain" ? 0 : SOAPY_SDR_HAS_TIME;
        ns = nanoseconds(rxNext + (args.count("fast_stamps") ? delivered : 0));
        delivered += count;
        consume(count);
        return count;
    }

private:
    void receive(size_t r, Sample *out, Tick count) {
        for (Tick n = 0; n < count; n++) out[n] = {noise() + 0.01f, noise()};
        for (size_t t = 0; t < chains; t++) {
            const Sample h = path(r, t);
            const Tick first = rxNext - (args.count("skewed") ? Tick(t + r) : 0);
            for (const Packet &packet : packets) {
                const Tick from = std::max(first, packet.start);
                const Tick to = std::min(first + count, packet.start + packet.count);
                for (Tick n = from; n < to; n++)
                    out[n - first] += h * packet.samples[t * packet.count + n - packet.start];
            }
        }
    }
    void consume(Tick count) {
        rxNext += count;
        if (rxLeft > 0) rxLeft = std::max(rxLeft - count, Tick(0));
        advance(rxNext);
    }
    void advance(Tick to) {
        now = std::max(now, to);
        while (!packets.empty() && packets.front().start + packets.front().count + HISTORY < now) packets.pop_front();
        changed.notify_all();
    }
};

SoapySDR::KwargsList find(const Kwargs &args) { return {args}; }
SoapySDR::Device *make(const Kwargs &args) {
    if (args.count("absent")) throw std::runtime_error("No devices found");
    return new Usrp(args);
}
SoapySDR::Registry registration("otatest", &find, &make, SOAPY_SDR_ABI_VERSION);
}  // namespace
