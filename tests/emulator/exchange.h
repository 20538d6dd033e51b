// The instructions that reach memory, or other threads. An address is always the last operand.
#pragma once

#include <functional>

#include "arithmetic.h"

// Calls `visit` with each lane and its checked address.
template <bool kShared, class F>
void at_addresses(Warp& warp, const Instruction& i, Lanes lanes, size_t bytes, F visit) {
  const uint64_t* bases = warp.operand(i, i.count - 1);
  uint64_t sectors[kLanes], *last = sectors;
  for_each(lanes, [&](int l) {
    const uint64_t at = bases[l] + i.immediate;
    visit(l, kShared ? warp.memory->in_shared(at, bytes) : warp.memory->in_tensor(at, bytes));
    if (!kShared && std::find(sectors, last, at / 32) == last) *last++ = at / 32;
  });
  warp.memory->sectors += last - sectors;
  warp.memory->touched.insert(sectors, last);
}

template <class T, bool kShared, bool kStores>
void transfer(Warp& warp, const Instruction& i, Lanes lanes) {
  at_addresses<kShared>(warp, i, lanes, (i.count - 1) * sizeof(T), [&](int l, char* at) {
    for (int n = 0; n < i.count - 1; ++n) {
      T& cell = reinterpret_cast<T*>(at)[n];
      if (kStores) cell = from_bits<T>(warp.operand(i, n)[l]);
      if (!kStores) warp.operand(i, n)[l] = to_bits(cell);
    }
  });
}

template <class T>
void define_transfers() {
  handlers["ld.global" + suffix<T>()] = transfer<T, false, false>;
  handlers["st.global" + suffix<T>()] = transfer<T, false, true>;
  handlers["ld.shared" + suffix<T>()] = transfer<T, true, false>;
  handlers["st.shared" + suffix<T>()] = transfer<T, true, true>;
}

template <class T, class F>
void define_combination(const std::string& name, F) {
  handlers["atom.global." + name + suffix<T>()] = [](Warp& warp, const Instruction& i,
                                                     Lanes lanes) {
    const int width = i.count / 2;
    warp.memory->atomics += __builtin_popcount(lanes);
    at_addresses<false>(warp, i, lanes, width * sizeof(T), [&](int l, char* at) {
      for (int n = 0; n < width; ++n) {
        T& cell = reinterpret_cast<T*>(at)[n];
        const T given = from_bits<T>(warp.operand(i, width + n)[l]);
        warp.operand(i, n)[l] = to_bits(std::exchange(cell, F()(cell, given)));
      }
    });
  };
  if constexpr (std::is_integral_v<T>) {
    handlers["redux." + name + suffix<T>()] = [](Warp& warp, const Instruction& i, Lanes lanes) {
      T totals[kLanes];
      for_each(lanes, [&](int l) {
        const uint64_t* values = warp.operand(i, 1);
        totals[l] = T(values[l]);
        for_each(Lanes(warp.operand(i, 2)[l]) & ~(1u << l),
                 [&](int other) { totals[l] = F()(totals[l], T(values[other])); });
      });
      for_each(lanes, [&](int l) { warp.operand(i, 0)[l] = to_bits(totals[l]); });
    };
  }
}

template <class T>
void define_combinations() {
  define_combination<T>("add", std::plus<T>());
  if constexpr (std::is_integral_v<T>) {
    define_combination<T>("min", [](T a, T b) { return std::min(a, b); });
    define_combination<T>("max", [](T a, T b) { return std::max(a, b); });
    define_combination<T>("and", std::bit_and<T>());
    define_combination<T>("or", std::bit_or<T>());
  }
}

template <bool kButterfly>
void shuffle(Warp& warp, const Instruction& i, Lanes lanes) {
  const Warp::Register values = warp.registers[i.operands[1]];
  for_each(lanes, [&](int l) {
    if (uint32_t(warp.operand(i, 3)[l]) != kLanes - 1) throw std::runtime_error("partial shuffle");
    warp.operand(i, 0)[l] = values.lane[(warp.operand(i, 2)[l] ^ (kButterfly ? l : 0)) % kLanes];
  });
}

// Matrices of 8 by 8 halves. Eight lanes point to a matrix's rows, and each lane holds two entries.
template <bool kStores, bool kTransposed>
void transfer_matrices(Warp& warp, const Instruction& i, Lanes lanes) {
  const Warp::Register rows = warp.registers[i.operands[i.count - 1]];
  for (int n = 0; n < i.count - 1; ++n) {
    for_each(lanes, [&](int l) {
      for (int half = 0; half < 2; ++half) {
        int row = l / 4, column = l % 4 * 2 + half;
        if (kTransposed) std::swap(row, column);
        char* cell = warp.memory->in_shared(rows.lane[8 * n + row] + i.immediate, 16) + 2 * column;
        char* own = reinterpret_cast<char*>(&warp.operand(i, n)[l]) + 2 * half;
        kStores ? std::memcpy(cell, own, 2) : std::memcpy(own, cell, 2);
      }
    });
  }
}

template <int kBits>
void unpack(Warp& warp, const Instruction& i, Lanes lanes) {
  for_each(lanes, [&](int l) {
    const uint64_t whole = warp.operand(i, i.count - 1)[l];
    for (int n = 0; n < i.count - 1; ++n)
      warp.operand(i, n)[l] = whole >> n * kBits / (i.count - 1);
  });
}

inline void define_exchanges() {
  define_transfers<int8_t>(), define_transfers<uint8_t>();
  define_transfers<int16_t>(), define_transfers<uint16_t>();
  define_transfers<int32_t>(), define_transfers<uint32_t>();
  define_transfers<int64_t>(), define_transfers<uint64_t>();
  define_transfers<float>(), define_transfers<double>();
  define_combinations<int32_t>(), define_combinations<uint32_t>();
  define_combinations<float>(), define_combinations<double>();
  handlers["shfl.bfly.u32"] = shuffle<true>;
  handlers["shfl.idx.u32"] = shuffle<false>;
  handlers["ldmatrix.shared.u16"] = transfer_matrices<false, false>;
  handlers["ldmatrix.trans.shared.u16"] = transfer_matrices<false, true>;
  handlers["stmatrix.shared.u16"] = transfer_matrices<true, false>;
  handlers["stmatrix.trans.shared.u16"] = transfer_matrices<true, true>;
  handlers["unpack.u32"] = unpack<32>;
  handlers["unpack.u64"] = unpack<64>;
  for (const char* name : {"bra", "ret", "bar", "barrier", "bar.warp", "fence"}) {
    handlers[name] = [](Warp&, const Instruction&, Lanes) {};  // only their flow matters
  }
}
