// A SoapySDR module, driver=otatest, that keeps UHD's rules on rates and timed starts and injects faults.
//
// Its clock advances as samples are read, so that tests do not depend on the machine's load. Arguments:
//   type=b200|x300|n3xx|x4xx, serial or addr (addr0, addr1), master_clock_rate: as UHD takes them
//   type=plain      a one-channel device with no clock
//   addr=192.168.10.x   the 1 GbE port of an X310 or N310; any other is 10 GbE. link=N overrides it, in samples/s
//   wiring=dft|combined|cables|swapped, loss=DB, dead_tx=C, dead_rx=C, coupler=C (RX C hears every TX, weakly)
//   skewed=1        chain c is c samples late, 0.5c dB weak and 0.7c rad ahead
//   steady=1        the LOs take no new phases as they tune; drift=RAD turns TX c by c RAD in each frame
//   leakage=DBC (against -15 dBFS), image=DB, lo_error=HZ, compresses_at=GAIN_DB, noise=DBFS, dc=LEVEL
//   faults=KIND@N+KIND@N   at the Nth frame of samples read; see `due`
//   starved=1       every burst underflows
//   no_last_pps=N   the last unit sees no PPS, and its clock is N samples behind
//   no_ref=1, no_pps=1, lo_low=1, stuck_rate=1, rate_slips=1 (as a stream is made), fast_stamps=1, log=PATH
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
#include <random>
#include <sstream>

namespace {
using Sample = std::complex<float>;
using Kwargs = SoapySDR::Kwargs;
using Lock = std::unique_lock<std::mutex>;
using Tick = long long;
constexpr size_t FIFO_PACKETS = 16;
constexpr Tick PACKET = 5000, OVERFLOW_GAP = 50000, HISTORY = 5000;
constexpr int TX = SOAPY_SDR_TX, RX = SOAPY_SDR_RX;

struct Model {
    size_t chains, chainsPerLo;
    double maxGain[2], minBandwidth, maxBandwidth;
    Tick txFifo, rxFifo;
    std::vector<double> clocks;
    std::vector<std::string> antennas;
};
const std::map<std::string, Model> MODELS = {
    {"plain", {1, 1, {89.75, 76}, 0, 0, 4096, 4096, {}, {"TX/RX", "RX2"}}},
    {"b200", {2, 1, {89.75, 76}, 200e3, 56e6, 4096, 4096, {}, {"TX/RX", "RX2"}}},
    {"x300", {2, 1, {31.5, 31.5}, 160e6, 160e6, 65536, 8192, {200e6, 184.32e6}, {"TX/RX", "RX2"}}},
    {"n3xx", {4, 2, {65, 75}, 20e6, 100e6, 65536, 8192, {125e6, 122.88e6, 153.6e6}, {"TX/RX", "RX2"}}},
    {"x4xx", {4, 1, {60, 60}, 400e6, 400e6, 65536, 8192, {250e6, 245.76e6}, {"TX/RX0", "RX1"}}},
};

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
    std::string type, clockSource, timeSource;
    const Model &model;
    size_t chains, units = 1;
    std::vector<size_t> streamed[2];
    double masterClock, link, rate = 1e6;
    double frequency[2][8] = {}, lo[2][8] = {}, phase[2][8] = {}, gain[2][8] = {}, bandwidth[2][8] = {};
    std::string antenna[2];
    mutable std::mutex mutex;
    std::condition_variable changed;
    std::deque<Packet> packets;
    std::deque<int> events;
    std::vector<std::pair<std::string, Tick>> faults;
    Tick now = 0, txNext = 0, rxNext = 0, rxLeft = 0, delivered = 0;
    Tick burstStart = 0, rxStart = 0, lastUnitBehind = 0;
    bool inBurst = false, dropping = false, listening = false, starving = false, replay = false;
    bool unplugged = false, silent = false, commandTime = false, timeOnPps = false, dacsReset = false;
    bool deadAir = false;
    int lateReports = 0;
    float gainStep = 1;
    unsigned random = 1;
    std::mt19937 draws;

    double number(const std::string &key, double absent) const {
        return args.count(key) ? std::stod(args.at(key)) : absent;
    }
    float amplitude(const std::string &key, double absentDb) const { return std::pow(10, number(key, absentDb) / 20); }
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
        return (float(random >> 8) / (1 << 24) - 0.5f) * 2.45f;
    }
    Sample response(size_t chain) const {
        return args.count("skewed") ? std::polar(std::pow(10.f, -0.025f * chain), 0.7f * chain) : Sample(1);
    }
    Sample path(size_t r, size_t t) const {
        if (lo[TX][t] != lo[RX][r] || number("dead_tx", -1) == t || number("dead_rx", -1) == r || deadAir) return 0;
        const std::string wiring = arg("wiring", "dft");
        const double level = gainStep * std::pow(10, (gain[TX][t] + gain[RX][r] - number("loss", 66)) / 20);
        Sample h = std::polar(1 / std::sqrt(float(chains)), float(2 * M_PI * r * t / chains));
        if (wiring != "dft") h = wiring == "combined" ? 0.35f : float(r == (wiring == "swapped" && t < 2 ? 1 - t : t));
        if (number("coupler", -1) == r) h = std::polar(0.1f, 0.9f * t);
        const double turn = phase[TX][t] - phase[RX][r] + number("drift", 0) * t * delivered * 100 / rate;
        return h * Sample(std::polar(level, turn)) * response(t) * std::conj(response(r));
    }
    Tick behind(size_t chain) const { return chain / model.chains == units - 1 ? lastUnitBehind : 0; }
    // How many samples a burst or a capture lasts before the link has emptied or filled the device's buffer.
    double endurance(int direction) const {
        double demand = 0;
        for (int side : {TX, RX})
            if (side == direction || type == "b200")
                for (size_t channel : streamed[side]) demand += rate * (channel < model.chains);
        return demand <= link ? INFINITY : (direction == TX ? model.txFifo : model.rxFifo) / (1 - link / demand);
    }
    // db_ubx.cpp and x300_clock_ctrl.cpp: timed tuning, the time set on a PPS edge, and a zero-delay clock mode.
    bool phasesRepeat() const {
        return type == "x300" && commandTime && timeOnPps && !dacsReset &&
               (masterClock == 200e6) == (number("system_ref_rate", 10e6) == 10e6);
    }

public:
    explicit Usrp(const Kwargs &given) : args(given), type(arg("type", "plain")), model(MODELS.at(type)) {
        while (args.count("addr" + std::to_string(units))) units++;
        chains = model.chains * units;
        if (type == "n3xx" && arg("addr0") == "192.168.10.2" && arg("addr1") == "192.168.20.2")
            throw std::runtime_error("Someone tried to claim this device again");
        const bool slowPort = type != "x4xx" && arg("addr", arg("addr0")).rfind("192.168.10.", 0) == 0;
        link = number("link", type == "b200" ? 100e6 : slowPort ? 29e6 : 300e6);
        masterClock = number("master_clock_rate", model.clocks.empty() ? 16e6 : model.clocks[0]);
        if (model.clocks.empty() ? masterClock < 5e6 || masterClock > 61.44e6
                                 : !std::count(model.clocks.begin(), model.clocks.end(), masterClock))
            throw std::runtime_error("invalid master clock rate");
        clockSource = type == "b200" ? "internal" : arg("clock_source", "internal");
        timeSource = type == "b200" ? "internal" : arg("time_source", "internal");
        for (int side : {TX, RX}) {
            antenna[side] = model.antennas[side];
            std::fill_n(bandwidth[side], 8, model.maxBandwidth);
        }
        std::istringstream list(arg("faults"));
        for (std::string item; std::getline(list, item, '+');)
            faults.emplace_back(item.substr(0, item.find('@')), std::stoll(item.substr(item.find('@') + 1)));
        Kwargs identity = args;
        identity.erase("log");
        static std::map<Kwargs, unsigned> openings;
        draws.seed(++openings[identity]);
        note("open");
    }
    ~Usrp() { note("close"); }

    std::string getDriverKey() const { return type; }
    std::string getHardwareKey() const { return "emulated " + type; }
    Kwargs getHardwareInfo() const { return {{"mboard_serial", "E0"}, {"fpga_version", "39.0"}}; }
    size_t getNumChannels(int) const { return chains; }
    double getMasterClockRate() const { return type == "plain" ? 0 : masterClock; }
    void setSampleRate(int, size_t, double wanted) {
        if (args.count("stuck_rate")) return;
        rate = type == "plain" ? wanted : masterClock / std::max(1.0, std::round(masterClock / wanted));
    }
    double getSampleRate(int, size_t) const { return rate; }
    void setFrequency(int direction, size_t channel, double wanted, const Kwargs &options) {
        frequency[direction][channel] = lo[direction][channel] = std::min(wanted, 4e9);
        // The DSP shifts by the offset modulo the master clock, so a larger one leaves the carrier elsewhere.
        if (options.count("OFFSET") && std::abs(std::stod(options.at("OFFSET"))) > masterClock / 2)
            lo[direction][channel] += masterClock;
        const double drawn = phasesRepeat() ? 1.3 * channel * (direction + 1) : draws() * (2 * M_PI / draws.max());
        if (!args.count("steady"))
            std::fill_n(&phase[direction][channel - channel % model.chainsPerLo], model.chainsPerLo, drawn);
        note(std::string(commandTime ? "timed tune" : "tune") + (options.count("OFFSET") ? " offset" : ""));
    }
    double getFrequency(int direction, size_t channel) const { return frequency[direction][channel]; }
    SoapySDR::RangeList getBandwidthRange(int, size_t) const { return {{model.minBandwidth, model.maxBandwidth}}; }
    double getBandwidth(int direction, size_t channel) const { return bandwidth[direction][channel]; }
    void setBandwidth(int direction, size_t channel, double wanted) {
        // magnesium_radio_control.cpp: the daughterboard is initialized again, and the getters keep their cache.
        if (type == "n3xx" && wanted != bandwidth[direction][channel]) {
            for (int side : {TX, RX}) std::fill_n(&lo[side][channel & ~1], 2, 2.5e9);
            note("daughterboard initialized");
        }
        bandwidth[direction][channel] = wanted;
        note("bandwidth");
    }
    SoapySDR::Range getGainRange(int direction, size_t) const { return {0, model.maxGain[direction]}; }
    void setGain(int direction, size_t channel, double wanted) {
        Lock lock(mutex);
        if (unplugged) throw std::runtime_error("usb transfer failed");
        gain[direction][channel] = std::clamp(wanted, 0.0, model.maxGain[direction]);
        if (direction == SOAPY_SDR_TX) note("gain " + std::to_string(channel) + " " + std::to_string(int(wanted)));
    }
    double getGain(int direction, size_t channel) const { return gain[direction][channel]; }
    std::vector<std::string> listAntennas(int, size_t) const { return model.antennas; }
    void setAntenna(int direction, size_t, const std::string &name) {
        // zbx_constants.hpp: an X410 takes the older models' names, and answers with its own.
        for (size_t i : {0, 1})
            if (name == model.antennas[i] || name == (i ? "RX2" : "TX/RX")) antenna[direction] = model.antennas[i];
    }
    std::string getAntenna(int direction, size_t) const { return antenna[direction]; }

    void setClockSource(const std::string &source) {
        // x300_mb_controller.cpp: this resets the first unit's DACs, which are synchronized only as it opens.
        if (type == "x300" && (source != "internal" || clockSource != "internal")) dacsReset = true, note("DACs reset");
        clockSource = source;
    }
    std::string getClockSource() const { return clockSource; }
    void setTimeSource(const std::string &source) { timeSource = source; }
    std::string getTimeSource() const { return timeSource; }
    std::vector<std::string> listSensors() const { return {"ref_locked"}; }
    std::string readSensor(const std::string &) const { return args.count("no_ref") ? "false" : "true"; }
    std::vector<std::string> listSensors(int, size_t) const { return {"lo_locked"}; }
    std::string readSensor(int, size_t, const std::string &) const { return args.count("lo_low") ? "false" : "true"; }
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
        // multi_usrp_rfnoc.cpp: a later unit without a PPS is only a line in the log.
        lastUnitBehind = number("no_last_pps", 0);
        timeOnPps = what == "UNKNOWN_PPS";
        now = ticks(ns);
        note("time");
    }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &channels,
                                  const Kwargs &options) {
        if (format != "CF32") throw std::runtime_error("unknown format");
        if (type == "b200" && channels.size() * masterClock > 61.44e6)
            throw std::runtime_error("master clock too fast for two channels");
        streamed[direction] = channels;
        if (direction == TX && options.count("streamer") && options.at("streamer") == "replay_buffered")
            replay = !model.clocks.empty();
        if (type == "b200" && streamed[TX].size() + streamed[RX].size() == 3)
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
        rxStart = rxNext = timed ? ticks(ns) : now;
        rxLeft = count ? Tick(count) : -1;
        // Each of a B210's two radios reports a late start, and a report waits until it is read.
        const bool late = rxNext < now || due("late_rx");
        if (late) lateReports += type == "b200" ? stream.channels.size() : 1;
        listening = !late;
        if (listening && !inBurst) advance(std::min(rxNext, txNext + HISTORY + 1));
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
        if (replay) {
            // rfnoc_tx_streamer_replay_buffered.cpp in UHD 4.3: each write is uploaded, then played by itself.
            if (offered % 16) throw std::runtime_error("Number of samples must be a multiple of 16 for DRAM alignment");
            if (inBurst) events.push_back(SOAPY_SDR_UNDERFLOW);
            const double upload = offered * std::min(stream.channels.size(), model.chains) / link;
            if (upload > timeoutUs * 1e-6) return SOAPY_SDR_TIMEOUT;
            now = std::max(now, txNext) + upload * rate;
        }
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
        if (!inBurst) {
            note("burst"), note("on air at " + std::to_string(std::llround(lo[TX][stream.channels[0]] / 1e6)));
            burstStart = txNext, starving = false, deadAir = due("dead_air");
        }
        if (!replay && !starving && txNext - burstStart > endurance(TX))
            starving = true, events.push_back(SOAPY_SDR_UNDERFLOW);
        for (const auto &fault : {std::make_pair("underflow", SOAPY_SDR_UNDERFLOW), {"corrupt_tx", SOAPY_SDR_CORRUPTION}})
            if (due(fault.first)) events.push_back(fault.second);
        if (!inBurst && args.count("starved")) events.push_back(SOAPY_SDR_UNDERFLOW);
        const Tick count = replay ? offered : std::min(Tick(offered), PACKET);
        if (!dropping && !(starving && txNext / PACKET % 2)) {
            packets.push_back({txNext, count, std::vector<Sample>(chains * count)});
            for (size_t i = 0; i < stream.channels.size(); i++)
                modulate(stream.channels[i], static_cast<const Sample *>(buffers[i]), count,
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
        if (lateReports) return lateReports--, SOAPY_SDR_STREAM_ERROR;
        if (due("gain_step")) gainStep = 0.5;
        if (due("broken_chain")) return listening = false, SOAPY_SDR_STREAM_ERROR;
        if (due("timeout")) listening = false;
        if (!listening || !rxLeft) return SOAPY_SDR_TIMEOUT;
        for (const auto &fault : {std::make_pair("overflow", SOAPY_SDR_OVERFLOW), {"corrupt_rx", SOAPY_SDR_CORRUPTION}})
            if (due(fault.first)) {
                consume(OVERFLOW_GAP);
                return fault.second;
            }
        if (rxNext - rxStart > endurance(RX)) {
            consume(rxLeft < 0 ? OVERFLOW_GAP : rxLeft);
            rxStart = rxNext;
            return SOAPY_SDR_OVERFLOW;
        }
        Tick count = std::min(Tick(wanted), rxLeft < 0 ? 2 * PACKET : std::min(rxLeft, 2 * PACKET));
        advance(rxNext);
        auto written = [&] { return replay ? txNext > rxNext : !inBurst || txNext > rxNext + lastUnitBehind; };
        if (!changed.wait_for(lock, std::chrono::microseconds(timeoutUs), written)) return SOAPY_SDR_TIMEOUT;
        if (inBurst) count = std::min(count, txNext - rxNext - lastUnitBehind);
        for (size_t i = 0; i < stream.channels.size(); i++)
            receive(stream.channels[i], static_cast<Sample *>(buffers[i]), count);
        flags = type == "plain" ? 0 : SOAPY_SDR_HAS_TIME;
        ns = nanoseconds(rxNext + (args.count("fast_stamps") ? delivered : 0));
        delivered += count;
        consume(count);
        return count;
    }

private:
    void modulate(size_t t, const Sample *in, Tick count, Sample *out) const {
        const float leakage = amplitude("leakage", -40) * 0.178f, image = amplitude("image", -200);
        const float drive = std::pow(10, (gain[TX][t] - number("compresses_at", 1000)) / 10) / 0.0316;
        for (Tick n = 0; n < count; n++) {
            const Sample x = in[n] + image * std::conj(in[n]) + leakage;
            out[n] = drive > 1e-3f ? x / std::sqrt(1 + drive * std::norm(x)) : x;
        }
    }
    void receive(size_t r, Sample *out, Tick count) {
        std::fill_n(out, count, Sample());
        for (size_t t : streamed[TX]) {
            const Sample h = path(r, t);
            if (h == Sample()) continue;
            const Tick skew = (args.count("skewed") ? t + r : 0) + (dacsReset && t < model.chains);
            const Tick first = rxNext + behind(r) - behind(t) - skew;
            for (const Packet &packet : packets) {
                const Tick from = std::max(first, packet.start);
                const Tick to = std::min(first + count, packet.start + packet.count);
                for (Tick n = from; n < to; n++)
                    out[n - first] += h * packet.samples[t * packet.count + n - packet.start];
            }
        }
        if (const double step = 2 * M_PI * number("lo_error", 0) / rate)
            for (Tick n = 0; n < count; n++) out[n] *= Sample(std::polar(1.0, step * (rxNext + n)));
        const float level = amplitude("noise", -61.8), dc = number("dc", 0.01);
        bool clipped = false;
        for (Tick n = 0; n < count; n++) {
            const Sample x = out[n] + level * Sample(noise(), noise()) + dc;
            out[n] = {std::clamp(x.real(), -1.f, 1.f), std::clamp(x.imag(), -1.f, 1.f)};
            clipped |= out[n] != x;
        }
        if (clipped) note("clipped");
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
